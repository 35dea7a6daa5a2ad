// Package repeat does something now and then, beside other work.
package repeat

import (
	"sync"
	"time"
)

// Every calls do after each period, until stop is called. No call outlasts stop.
func Every(period time.Duration, do func()) (stop func()) {
	var mu sync.Mutex
	var timer *time.Timer
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(period, func() {
		mu.Lock()
		defer mu.Unlock()
		if timer != nil {
			do()
			timer.Reset(period)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		timer.Stop()
		timer = nil
	}
}
