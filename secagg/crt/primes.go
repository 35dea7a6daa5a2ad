package crt

import (
	"fmt"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/internal/kernel"
)

const (
	minWidth = 24
	maxCount = 8
	// order is twice the largest degree, so that one prime serves every ring.
	order = 1 << 14
)

var found [kernel.MaxModulusBits + 1]struct {
	once   sync.Once
	primes []uint64
}

// Primes returns the count largest primes below 2^width that are 1 modulo
// 2^14, largest first. Widths are 24 to 50, and counts 1 to 8.
func Primes(width, count int) ([]uint64, error) {
	if width < minWidth || width > kernel.MaxModulusBits || count < 1 || count > maxCount {
		return nil, fmt.Errorf("crt: cannot give %d primes of %d bits: there are 1 to %d, of %d to %d bits",
			count, width, maxCount, minWidth, kernel.MaxModulusBits)
	}
	f := &found[width]
	f.once.Do(func() {
		for p := uint64(1)<<width - order + 1; len(f.primes) < maxCount; p -= order {
			if kernel.IsPrime(p) {
				f.primes = append(f.primes, p)
			}
		}
	})
	return slices.Clone(f.primes[:count]), nil
}
