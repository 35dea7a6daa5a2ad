package fl

import (
	"time"

	"github.com/nfsa-fl/nfsa/privacy"
)

// CharteredStep lets a test's cheating server take the honest step, before it strays from it.
var CharteredStep = charteredStep

// ShowProgressEvery is for a test that runs alone.
func ShowProgressEvery(period time.Duration) (restore func()) {
	before := progressEvery.Swap(int64(period))
	return func() { progressEvery.Store(before) }
}

// CheckAmendment is the check of a run that has played all of one plan, and is resumed under another.
func CheckAmendment(played, amended *privacy.Plan) error {
	state := runState{Privacy: &privateState{Budget: played.Budget, Account: played.Account()}}
	return state.checkPrivacy(played.Rounds, amended)
}
