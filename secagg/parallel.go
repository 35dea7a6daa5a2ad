package secagg

import (
	"cmp"
	"runtime"
	"sync"
)

// minResiduesPerWorker is a few hundred microseconds of work, below which
// waking another core costs more than it saves.
const minResiduesPerWorker = 1 << 17

// inParallel shares [0, items) among the cores, given the residues that an item
// touches. It does every item, and then returns one of the errors. A small job
// is one call on the calling goroutine.
func inParallel(items, residuesPerItem int, work func(from, to int) error) error {
	workers := min(items, items*residuesPerItem/minResiduesPerWorker)
	if workers > 1 {
		workers = min(workers, runtime.GOMAXPROCS(0))
	}
	if workers <= 1 {
		return work(0, items)
	}

	// Ranges shrink toward the end, so that cores finish together even if one
	// woke late or is slow.
	var mu sync.Mutex
	next := 0
	take := func() (from, to int) {
		mu.Lock()
		defer mu.Unlock()
		from = next
		next += ceilDiv(items-from, 2*workers)
		return from, next
	}
	failures := make([]error, workers)
	drain := func(w int) {
		for from, to := take(); from < to; from, to = take() {
			failures[w] = cmp.Or(failures[w], work(from, to))
		}
	}
	var others sync.WaitGroup
	for w := 1; w < workers; w++ {
		others.Go(func() { drain(w) })
	}
	drain(0)
	others.Wait()
	return cmp.Or(failures...)
}
