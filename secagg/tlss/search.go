package tlss

import (
	"iter"
	"math/big"
	"slices"
)

// maxTrials bounds the subsets that Reconstruct tries one by one. It allows
// leaving out each holder in turn at any threshold.
const maxTrials = MaxHolders + 1

func (c shares) searchable() bool {
	trials := new(big.Int).Binomial(int64(len(c.points)), int64(c.scheme.threshold))
	return trials.Cmp(big.NewInt(maxTrials)) <= 0
}

// search returns threshold shares that give the only plausible secret.
func (c shares) search(plausible func([]uint64) bool) (chosen shares, secret []uint64, ok bool) {
	if !c.searchable() {
		return shares{}, nil, false
	}
	for points := range subsets(c.points, c.scheme.threshold) {
		trial := c.keep(func(x int) bool { return slices.Contains(points, x) })
		candidate := trial.secret()
		if slices.Equal(candidate, secret) || !plausible(candidate) {
			continue
		}
		if secret != nil {
			return shares{}, nil, false
		}
		chosen, secret = trial, candidate
	}
	return chosen, secret, secret != nil
}

// subsets yields every choice of size items. Each lasts until the next.
func subsets(items []int, size int) iter.Seq[[]int] {
	return func(yield func([]int) bool) {
		var extend func(chosen, rest []int) bool
		extend = func(chosen, rest []int) bool {
			if len(chosen) == size {
				return yield(chosen)
			}
			if len(chosen)+len(rest) < size {
				return true
			}
			return extend(append(chosen, rest[0]), rest[1:]) && extend(chosen, rest[1:])
		}
		extend(make([]int, 0, size), items)
	}
}
