package plain

import (
	"math/big"
	"math/bits"
)

// A ring is Z_q[X]/(X^n+1). In the NTT domain, element i of a polynomial is its value at
// w^(2*bitrev(i)+1), where w has order 2n.
type ring struct {
	space
	w     *big.Int
	roots []big.Int // w^-bitrev(i)
	scale *big.Int  // 1/n
}

func newRing(n, modulusBits int) ring {
	q := primeBelow(modulusBits, 2*n)
	r := ring{space: space{q, n}, roots: make([]big.Int, n), scale: new(big.Int).ModInverse(big.NewInt(int64(n)), q)}

	// The paper takes w = g^((q-1)/2n) for a primitive root g. All that its proof uses is
	// g^((q-1)/2) = -1, which any non-residue gives without factoring q-1.
	g := big.NewInt(2)
	for big.Jacobi(g, q) != -1 {
		g.Add(g, one)
	}
	r.w = g.Exp(g, new(big.Int).Quo(q, big.NewInt(int64(2*n))), q)

	c, inverse, power := calculator{q: q}, new(big.Int).ModInverse(r.w, q), big.NewInt(1)
	for i := range n {
		r.roots[reverse(i, n)].Set(power)
		c.mul(power, power, inverse)
	}
	return r
}

// reverse returns i with its log2(n) bits in reverse order.
func reverse(i, n int) int {
	return int(bits.Reverse(uint(i)) >> (bits.UintSize - bits.TrailingZeros(uint(n))))
}

// inverseNTT turns values into coefficients, by Gentleman-Sande butterflies.
func (r ring) inverseNTT(y []big.Int) {
	c, difference := calculator{q: r.q}, new(big.Int)
	for span := 1; span < len(y); span *= 2 {
		groups := len(y) / (2 * span)
		for g := range groups {
			for j := 2 * g * span; j < (2*g+1)*span; j++ {
				a, b := &y[j], &y[j+span]
				c.sub(difference, a, b)
				c.add(a, a, b)
				c.mul(b, difference, &r.roots[groups+g])
			}
		}
	}
	for i := range y {
		c.mul(&y[i], &y[i], r.scale)
	}
}
