// Package stopwatch times work for the benchmarks.
package stopwatch

import (
	"context"
	"time"
)

// Milliseconds is a measured time. It is 0 until something is measured.
type Milliseconds float64

// KeepBest lowers m to trial. Other work on the machine only ever adds time, so the best of
// several trials is the steadiest figure.
func (m *Milliseconds) KeepBest(trial Milliseconds) {
	if *m == 0 || trial < *m {
		*m = trial
	}
}

// A Watch runs from the moment that it is made.
type Watch struct {
	clock func() time.Duration
	start time.Duration
}

// CPU starts to count the whole process's CPU time, the garbage collector's included. Where the
// system has no fine clock for that, as on Windows, it counts wall time. A CPU profile coarsens the
// clock for as long as it runs.
func CPU() Watch { return Watch{cpuTime, cpuTime()} }

// Wall starts to count wall time.
func Wall() Watch { return Watch{wallTime, wallTime()} }

// Elapsed returns the time so far, which even a coarse clock does not make 0.
func (w Watch) Elapsed() Milliseconds {
	return Milliseconds(max(w.clock()-w.start, 1)) / Milliseconds(time.Millisecond)
}

var epoch = time.Now()

func wallTime() time.Duration { return time.Since(epoch) }

// Repeat calls do at least least times, and then up to most times while the budget of CPU
// time lasts.
func Repeat(ctx context.Context, least, most int, budget time.Duration, do func() error) error {
	start := cpuTime()
	for i := 0; i < least || i < most && cpuTime()-start < budget; i++ {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := do(); err != nil {
			return err
		}
	}
	return nil
}
