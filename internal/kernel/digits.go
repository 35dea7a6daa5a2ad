package kernel

import (
	"math"
	"math/bits"
)

// Rescale sets dst = floor(x*d/p), for a prime p below 2^32 and d up to 2^16
// and below p. Unless x is zero, x*d/p is at least 1/p from any integer, which
// is more than the error of either a 64-bit reciprocal or a float64.
func (p Modulus) Rescale(dst, x []uint64, d uint64) {
	x = x[:len(dst)]
	r, n := vector(len(dst))
	if n > 0 {
		r.rescale(&dst[0], &x[0], n, math.Float64bits(float64(d)/float64(p)))
	}
	ratio := p.quotient(d)
	for i := n; i < len(dst); i++ {
		dst[i], _ = bits.Mul64(x[i], ratio)
	}
}

// Carry sets dst = ceil((a - b) / 2^shift), where each b is below 2^shift.
func Carry(dst, a, b []uint64, shift int) {
	a, b = a[:len(dst)], b[:len(dst)]
	r, n := vector(len(dst))
	if n > 0 {
		r.carry(&dst[0], &a[0], &b[0], n, uint64(shift))
	}
	for i := n; i < len(dst); i++ {
		dst[i] = (a[i] + 1<<(shift&63) - 1 - b[i]) >> (shift & 63)
	}
}

// AddDigits sets dst += values * 2^shift, where limit * 2^shift is below p. It
// reports whether every |value| is at most limit; if not, dst is meaningless.
func (p Modulus) AddDigits(dst []uint64, values []int32, shift int, limit int32) bool {
	values = values[:len(dst)]
	var signs uint64
	r, n := vector(len(dst))
	if n > 0 {
		signs = r.addDigits(&dst[0], &values[0], n, uint64(p), uint64(shift), uint64(limit))
	}
	for i := n; i < len(dst); i++ {
		signs |= margin(uint64(values[i]), uint64(limit)) >> 63
		dst[i] = p.wrap(p.wrap(uint64(values[i])<<(shift&63)) + dst[i] - uint64(p))
	}
	return signs == 0
}

// SubFromDigits sets dst = values - dst, and reports as AddDigits does.
func (p Modulus) SubFromDigits(dst []uint64, values []int32, limit int32) bool {
	values = values[:len(dst)]
	var signs uint64
	r, n := vector(len(dst))
	if n > 0 {
		signs = r.subFromDigits(&dst[0], &values[0], n, uint64(p), 0, uint64(limit))
	}
	var margins uint64
	dst, values, most := dst[n:], values[n:], uint64(limit)
	for i, v := range values {
		margins |= margin(uint64(v), most)
		dst[i] = p.wrap(p.wrap(uint64(v)) - dst[i])
	}
	return signs == 0 && int64(margins) >= 0
}

// margin is negative if |v| is above limit, in two's complement.
func margin(v, limit uint64) uint64 { return (limit - v) | (limit + v) }

// Digits reads each residue of x as a signed number of signed digits, each of
// width bits, and sets values to the digit that starts at bit shift.
func (p Modulus) Digits(values []int32, x []uint64, shift, width int) {
	x = x[:len(values)]
	// With half the radix added to each digit, none borrows from the next.
	half, mask := uint64(1)<<(width-1), uint64(1)<<width-1
	var bias uint64
	for at := 0; at <= shift; at += width {
		bias |= half << at
	}
	r, n := vector(len(values))
	if n > 0 {
		r.digits(&values[0], &x[0], n, uint64(p), bias, uint64(shift), mask)
	}
	for i := n; i < len(values); i++ {
		values[i] = int32((p.centered(x[i])+bias)>>(shift&63)&mask - half)
	}
}
