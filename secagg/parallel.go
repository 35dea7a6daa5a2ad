package secagg

import (
	"runtime"

	"golang.org/x/sync/errgroup"
)

// minResiduesPerWorker is a few hundred microseconds of work, below which
// waking another core costs more than it saves.
const minResiduesPerWorker = 1 << 17

// inParallel splits [0, items) into a consecutive range for each core, given
// the residues that an item touches. It returns when every call has, with the
// first error. A small job runs on the calling goroutine.
func inParallel(items, residuesPerItem int, work func(from, to int) error) error {
	workers := min(items, items*residuesPerItem/minResiduesPerWorker)
	if workers > 1 {
		workers = min(workers, runtime.GOMAXPROCS(0))
	}
	if workers <= 1 {
		return work(0, items)
	}
	var group errgroup.Group
	for w := range workers {
		group.Go(func() error { return work(w*items/workers, (w+1)*items/workers) })
	}
	return group.Wait()
}
