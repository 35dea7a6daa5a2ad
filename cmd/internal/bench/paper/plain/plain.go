// Package plain is the paper's arithmetic, word for word, in math/big: one large prime, and
// nothing tuned. It is not constant-time.
package plain

import (
	"fmt"
	"math/big"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
)

// Arithmetic masks in the ring Z_q[X]/(X^n+1), where q is the largest suitable prime of its size.
type Arithmetic struct {
	Degree      int // n, a power of two
	ModulusBits int // of q
}

// Printed has the ring of the paper's evaluation.
var Printed = Arithmetic{Degree: 8192, ModulusBits: 180}

// Space returns vectors modulo the largest prime of so many bits.
func (Arithmetic) Space(bits, length int) (paper.Space, error) {
	if bits < 32 || length < 1 {
		return nil, fmt.Errorf("no vectors of %d residues of %d bits", length, bits)
	}
	return space{primeBelow(bits, 2), length}, nil
}

// primeBelow returns the largest prime under 2^bits that is 1 modulo step, a power of two.
func primeBelow(bits, step int) *big.Int {
	p := new(big.Int).Lsh(one, uint(bits))
	return nextPrime(p.Add(p, one), -step)
}

// nextPrime returns the first prime that steps lead to from x.
func nextPrime(x *big.Int, step int) *big.Int {
	p, by := new(big.Int).Set(x), big.NewInt(int64(step))
	for !p.Add(p, by).ProbablyPrime(0) {
		continue
	}
	return p
}

var one = big.NewInt(1)

// A calculator works modulo q on reduced operands, and keeps its temporaries between calls.
type calculator struct {
	q                 *big.Int
	product, quotient big.Int
}

func (c *calculator) add(z, x, y *big.Int) {
	if z.Add(x, y).Cmp(c.q) >= 0 {
		z.Sub(z, c.q)
	}
}

func (c *calculator) sub(z, x, y *big.Int) {
	if z.Sub(x, y).Sign() < 0 {
		z.Add(z, c.q)
	}
}

func (c *calculator) mul(z, x, y *big.Int) { c.reduce(z, c.product.Mul(x, y)) }

// reduce takes any x that is not negative.
func (c *calculator) reduce(z, x *big.Int) { c.quotient.QuoRem(x, c.q, z) }
