package kernel

import "math/bits"

// A factor is a public constant below p, with floor(w * 2^64 / p).
type factor struct{ w, quotient uint64 }

// quotient returns floor(c * 2^64 / p).
func (p Modulus) quotient(c uint64) uint64 {
	q, _ := bits.Div64(c, 0, uint64(p))
	return q
}

// times returns a number below 2p that is x*w modulo p, for any x. This is
// Shoup's method: the estimate of x*w/p is at most one too small.
func (f *factor) times(x, p uint64) uint64 {
	estimate, _ := bits.Mul64(x, f.quotient)
	return x*f.w - estimate*p
}

// smallTimes returns x*w mod p, where x*p fits a word. The low word of x times the
// quotient is then enough of the fraction of x*w/p, which saves a multiplication.
func (f *factor) smallTimes(x, p uint64) uint64 {
	product, _ := bits.Mul64(x*(f.quotient+1), p)
	return product
}

// A ratio is c/p to 128 bits, for a public c below p. Multiplying by it gives a
// reduced residue with no correction (Lemire, Kaser and Kurz).
type ratio struct{ hi, lo uint64 }

func (p Modulus) ratio(c uint64) ratio {
	hi, rest := bits.Div64(c, 0, uint64(p))
	return ratio{hi, p.quotient(rest)}
}

// of returns the fractional part of x*c/p in units of 2^-64, and less than two too
// small, for any x. Fractions wrap as their residues do, so they add with no reduction.
func (r *ratio) of(x uint64) uint64 {
	carry, _ := bits.Mul64(x, r.lo)
	return x*r.hi + carry
}

// residue returns the residue of a fraction, or of the sum of two.
func (p Modulus) residue(fraction uint64) uint64 {
	// Residues lie over 2^14 units apart, so making up for the loss cannot reach the next.
	r, _ := bits.Mul64(fraction+4, uint64(p))
	return r
}

// montgomery returns a number below 2p that is a*b / 2^64 modulo p, given inverse = 1/p modulo 2^64.
func montgomery(a, b, p, inverse uint64) uint64 {
	hi, lo := bits.Mul64(a, b)
	multiple, _ := bits.Mul64(lo*inverse, p)
	return hi + p - multiple
}

// wordInverse returns 1/p modulo 2^64, for an odd p.
func (p Modulus) wordInverse() uint64 {
	// Each of Newton's steps doubles the correct bits, from three.
	inverse := uint64(p)
	for range 5 {
		inverse *= 2 - inverse*uint64(p)
	}
	return inverse
}
