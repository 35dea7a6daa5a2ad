package secagg

import (
	"errors"
	"runtime"
	"slices"
	"testing"
)

func TestEveryItemIsDoneOnceDespiteAFailure(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(3))
	broken := errors.New("broken")
	for _, items := range []int{1, 2, 7, 67, 1000} {
		for _, bad := range []int{0, items / 2, items - 1} {
			done := make([]int, items)
			err := inParallel(items, minResiduesPerWorker, func(from, to int) error {
				for i := from; i < to; i++ {
					done[i]++
				}
				if from <= bad && bad < to {
					return broken
				}
				return nil
			})
			if !errors.Is(err, broken) || slices.Min(done) != 1 || slices.Max(done) != 1 {
				t.Errorf("item %d of %d fails: got %v, with items done %d to %d times", bad, items, err, slices.Min(done), slices.Max(done))
			}
		}
	}
}
