// Package khprf is the almost key-homomorphic pseudorandom function of the NFSA
// paper, from Ring-LWR. Most programs want package secagg, which masks with it.
//
// In the ring Z_q[X]/(X^n+1), block b of the output under the key k is
//
//	F(k) = floor(H_b*k * D*pc / q)
//
// where pc is a product of NTT primes, q = pc*G for one more, and H_b is public.
// Summed over N keys, the outputs fall short of the output of the summed key by
// less than N in each coefficient. Make a [PRF] with [New], and read blocks from
// [PRF.Open].
package khprf

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/secagg/internal/cache"
	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

const (
	// minNoise is the least G/D: what rounding discards is the noise that hides the key.
	minNoise = 256
	maxDelta = 1 << 16
)

// MaxOutputBits returns the largest log2(D*pc) that keeps 128-bit security in
// a ring of this degree, or zero for a degree other than 2048, 4096 and 8192.
// These are the Homomorphic Encryption Standard's bounds, restated for rounding noise.
func MaxOutputBits(degree int) int {
	switch degree {
	case 2048:
		return 50
	case 4096:
		return 105
	case 8192:
		return 214
	}
	return 0
}

// Config describes a PRF. Each prime is 1 modulo 2*Degree, and lies within
// 1/50 of a power of two, so that blocks do not run out of random words.
type Config struct {
	Degree int      // n, the number of coefficients in a block
	Primes []uint64 // the factors of pc, each above Guard and below 2^50
	Guard  uint64   // G, at least 256*Delta and below 2^32
	Delta  uint64   // D, a power of two from 2 to 65,536
}

// A PRF is a checked Config. It is safe for concurrent use.
type PRF struct {
	basis      rns.Basis // the Primes, then the Guard
	delta      uint64
	unguard    []uint64 // 1/G modulo each of the Primes
	transforms func() ([]*kernel.Transform, error)
}

// New refuses a Config of less than 128-bit security.
func New(c Config) (*PRF, error) {
	basis, err := rns.NewBasis(append(slices.Clone(c.Primes), c.Guard), c.Degree)
	if err == nil {
		err = c.check()
	}
	if err != nil {
		return nil, fmt.Errorf("khprf: %w", err)
	}
	f := &PRF{basis: basis, delta: c.Delta}
	for _, p := range c.Primes {
		f.unguard = append(f.unguard, kernel.Modulus(p).Inverse(c.Guard))
	}
	// The tables wait for the first Open: decryptors never need them.
	f.transforms = sync.OnceValues(f.loadTransforms)
	return f, nil
}

func (c Config) check() error {
	switch {
	case len(c.Primes) == 0:
		return errors.New("no primes given")
	case MaxOutputBits(c.Degree) == 0:
		return fmt.Errorf("ring degree %d is weak or unknown: use 2048, 4096 or 8192", c.Degree)
	case c.Delta < 2 || c.Delta > maxDelta || bits.OnesCount64(c.Delta) != 1:
		return fmt.Errorf("delta %d is not a power of two from 2 to %d", c.Delta, maxDelta)
	case c.Guard < minNoise*c.Delta:
		return fmt.Errorf("guard prime %d is weak: it must be at least %d times delta, %d", c.Guard, minNoise, c.Delta)
	case c.Guard >= 1<<32 || c.Guard > slices.Min(c.Primes):
		return fmt.Errorf("guard prime %d must be below 2^32 and below every other prime", c.Guard)
	}
	output := bits.TrailingZeros64(c.Delta)
	for _, p := range c.Primes {
		output += bits.Len64(p)
	}
	if most := MaxOutputBits(c.Degree); output > most {
		return fmt.Errorf("%d bits of output are weak in a ring of degree %d, which allows %d", output, c.Degree, most)
	}
	for _, p := range append([]uint64{c.Guard}, c.Primes...) {
		if top := uint64(1) << bits.Len64(p); p%uint64(2*c.Degree) != 1 || top-p > top/50 {
			return fmt.Errorf("prime %d must be 1 modulo %d and within 1/50 of %d", p, 2*c.Degree, top)
		}
	}
	return nil
}

type ringID struct {
	degree int
	prime  kernel.Modulus
}

// rings shares the tables, up to 400 kB each, among PRFs.
var rings = cache.New[ringID, *kernel.Transform](32)

func (f *PRF) loadTransforms() ([]*kernel.Transform, error) {
	var all []*kernel.Transform
	for _, p := range f.basis.Primes {
		t, err := rings.Get(ringID{f.basis.Length, p}, func(id ringID) (*kernel.Transform, error) {
			return kernel.NewTransform(id.degree, id.prime)
		})
		if err != nil {
			return nil, fmt.Errorf("khprf: %w", err)
		}
		all = append(all, t)
	}
	return all, nil
}
