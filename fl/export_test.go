package fl

import "time"

// CharteredStep lets a test's cheating server take the honest step, before it strays from it.
var CharteredStep = charteredStep

// ShowProgressEvery is for a test that runs alone.
func ShowProgressEvery(period time.Duration) (restore func()) {
	before := progressEvery.Swap(int64(period))
	return func() { progressEvery.Store(before) }
}
