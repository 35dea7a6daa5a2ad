package quantize

import (
	"encoding/binary"

	"github.com/nfsa-fl/nfsa/internal/kernel"
)

const (
	// checksums is the number for each tensor. A wrong sum passes one with a chance under 2/p + 2^-31,
	// and primes are above 2^25.9, so it passes all with a chance under 2^-49.
	checksums = 2
	rowLen    = 1024
)

// A checksum is a random linear function of a tensor's digits, modulo the prime of the one residue
// that carries it. So the clients' checksums add up to that of their true sum, and tell no more than
// it does. Every row has the same factors, and then a coefficient of its own.
type checksum struct {
	dots [checksums][]int64 // of each row so far with the factors
}

// factors returns numbers under 2^31.
func (c *Compact) factors() *[checksums][rowLen]int64 {
	var random [4 * checksums * rowLen]byte
	c.stream("factors", 0).XORKeyStream(random[:], random[:])
	factors := new([checksums][rowLen]int64)
	for i := range checksums * rowLen {
		factors[i/rowLen][i%rowLen] = int64(binary.LittleEndian.Uint32(random[4*i:]) >> 1)
	}
	return factors
}

func (c *checksum) add(dots [checksums]int64) {
	for k, dot := range dots {
		c.dots[k] = append(c.dots[k], dot)
	}
}

// finish returns the checksums of tensor i, each within half its prime of 0.
func (c *checksum) finish(l *Layout, i int, modulus func(int) uint64) (sums [checksums]int64) {
	stream, random := l.compact.stream("rows", i), make([]byte, 8*len(c.dots[0]))
	coefficients := make([]uint64, len(c.dots[0]))
	for k, dots := range c.dots {
		p := modulus(l.entries[i].residuesAt + k)
		clear(random)
		stream.XORKeyStream(random, random)
		for j := range coefficients {
			coefficients[j] = binary.LittleEndian.Uint64(random[8*j:]) % p
		}
		sum := int64(kernel.Modulus(p).Dot(dots, coefficients))
		sums[k] = sum - int64(p)&((int64(p/2)-sum)>>63)
	}
	return sums
}
