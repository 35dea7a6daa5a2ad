package fl

import (
	"log/slog"
	"sync"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// progressEvery is the time after which a transfer counts as long.
var progressEvery = 5 * time.Second

// showProgress calls show now and then, until stop is called.
func showProgress(show func()) (stop func()) {
	var mu sync.Mutex
	var timer *time.Timer
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(progressEvery, func() {
		mu.Lock()
		defer mu.Unlock()
		if timer != nil {
			show()
			timer.Reset(progressEvery)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		timer.Stop()
		timer = nil
	}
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
