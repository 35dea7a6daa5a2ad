package fl

import (
	"cmp"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/repeat"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// longTransfer is the time after which a transfer shows its progress.
const longTransfer = 5 * time.Second

// progressEvery, unless it is 0, takes the place of longTransfer in a test.
var progressEvery atomic.Int64

// showProgress calls show now and then, until stop is called.
func showProgress(show func()) (stop func()) {
	return repeat.Every(cmp.Or(time.Duration(progressEvery.Load()), longTransfer), show)
}

// logProgress logs the transfers that are under way together, if there are any.
func logProgress(log *slog.Logger, what string, round int, meters ...*wire.Meter) {
	var done, size, transfers int64
	for _, m := range meters {
		if d, s := m.Read(); s > 0 {
			done, size, transfers = done+d, size+s, transfers+1
		}
	}
	if len(meters) > 1 {
		log = log.With("clients", transfers)
	}
	if transfers > 0 {
		log.Info(what, "round", round, "percent", 100*done/size, "of_mb", (size+5e5)/1e6)
	}
}
