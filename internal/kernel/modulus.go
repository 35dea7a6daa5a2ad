package kernel

import "math/bits"

// MaxModulusBits is the widest modulus: lazy butterflies hold up to four times
// the modulus in the 52 bits that vector units multiply.
const MaxModulusBits = 50

// A Modulus is below 2^MaxModulusBits. Its methods on rows allow dst to be one
// of the operands.
type Modulus uint64

// Width returns the number of bits that hold any residue.
func (p Modulus) Width() int { return bits.Len64(uint64(p) - 1) }

// Mul returns a*b mod p. It divides, so it is not for secrets.
func (p Modulus) Mul(a, b uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	return bits.Rem64(hi, lo, uint64(p))
}

// wrap maps x in [-p, p), in two's complement, to its residue.
func (p Modulus) wrap(x uint64) uint64 { return x + uint64(p)&uint64(int64(x)>>63) }

// Horner adds row[0]*x + row[1]*x^2 + ... to sums[j], for each public x = points[j].
func (p Modulus) Horner(sums, points *[8]uint64, row []uint64) {
	// The points take turns, to hide each other's latency. Products stay below 2p.
	var products, quotients [len(points)]uint64
	for j, x := range points {
		quotients[j] = p.quotient(x)
	}
	for i := len(row) - 1; i >= 0; i-- {
		for j, x := range points {
			sum := products[j] + row[i]
			estimate, _ := bits.Mul64(sum, quotients[j])
			products[j] = sum*x - estimate*uint64(p)
		}
	}
	for j, product := range products {
		sums[j] = p.wrap(sums[j] + p.wrap(product-uint64(p)) - uint64(p))
	}
}

// Add sets dst = a + b.
func (p Modulus) Add(dst, a, b []uint64) {
	a, b = a[:len(dst)], b[:len(dst)]
	r, n := vector(len(dst))
	if n > 0 {
		r.add(&dst[0], &a[0], &b[0], n, uint64(p))
	}
	for i := n; i < len(dst); i++ {
		dst[i] = p.wrap(a[i] + b[i] - uint64(p))
	}
}

// Sub sets dst = a - b.
func (p Modulus) Sub(dst, a, b []uint64) {
	a, b = a[:len(dst)], b[:len(dst)]
	r, n := vector(len(dst))
	if n > 0 {
		r.sub(&dst[0], &a[0], &b[0], n, uint64(p))
	}
	for i := n; i < len(dst); i++ {
		dst[i] = p.wrap(a[i] - b[i])
	}
}

// Negate sets x = -x.
func (p Modulus) Negate(x []uint64) { p.Scale(x, x, uint64(p)-1) }

// Scale sets dst = c*x, for a public c.
func (p Modulus) Scale(dst, x []uint64, c uint64) {
	x = x[:len(dst)]
	r, n := vector(len(dst))
	if n > 0 {
		w, quotient := r.factor(c, p)
		r.scale(&dst[0], &x[0], n, uint64(p), w, quotient)
	}
	by := p.ratio(c)
	for i := n; i < len(dst); i++ {
		dst[i] = p.residue(by.of(x[i]))
	}
}

// MulAdd sets dst += c*x, for a public c.
func (p Modulus) MulAdd(dst, x []uint64, c uint64) {
	x = x[:len(dst)]
	r, n := vector(len(dst))
	if n > 0 {
		w, quotient := r.factor(c, p)
		r.mulAdd(&dst[0], &x[0], n, uint64(p), w, quotient)
	}
	by := p.ratio(c)
	for i := n; i < len(dst); i++ {
		dst[i] = p.wrap(dst[i] + p.residue(by.of(x[i])) - uint64(p))
	}
}
