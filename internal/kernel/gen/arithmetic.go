package main

import (
	"math"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A factor is a constant, with its quotient by the modulus.
type factor struct{ w, quotient vec }

// An arithmetic multiplies modulo p, on numbers in a form of its own. Its
// methods overwrite their first operands. Those that take slices interleave the
// steps of the elements, to hide each other's latency.
type arithmetic interface {
	// enter takes an integer below 2p into the form, and exit takes a result of
	// times out, as a reduced integer.
	enter(x vec)
	exit(x vec)
	times(x []vec, f []factor)
	// differ returns a function that takes x, as the butterflies left it, and an integer z below
	// 2^32, to x*f + z*minus as a result of times. minus is -f times the excess: what a
	// transform of degree n has multiplied x by.
	differ(f factor, minus func() factor, n reg.Register) func(x, z vec) vec
	// prepare loads what product and split need. If lazy, split does not reduce sums.
	prepare(reduction reg.Register, lazy bool)
	product(x, y []vec)
	// split sets x, y = x+y, x-y.
	split(x, y []vec)
}

func (s isa) arithmetic(p reg.Register) arithmetic {
	if s == avx2 {
		f := &floats{p: s.splat(p), magic: s.constant(math.Float64bits(3 << 51))}
		f.enter(f.p)
		return f
	}
	negated := clone(p)
	NEGQ(negated)
	return &ifma{p: s.splat(p), minusP: s.splat(negated), mask: s.constant(1<<52 - 1)}
}

// each calls step for every index, and returns the results.
func each(like []vec, step func(i int) vec) []vec {
	out := make([]vec, len(like))
	for i := range like {
		out[i] = step(i)
	}
	return out
}

// ifma works on unsigned integers in the low 52 bits of a lane, which is all
// that the multiplier reads. Products are below 2p. Lazy sums stay below
// p*2^14, and then nothing clears the top 12 bits until exit.
type ifma struct {
	p, minusP, mask vec
	inverse, offset vec
	eager           bool
}

func (a *ifma) prepare(reduction reg.Register, lazy bool) {
	a.inverse, a.offset, a.eager = avx512.splat(reduction), ZMM(), !lazy
	// The offset is a multiple of p that keeps differences positive.
	if lazy {
		VPSLLQ(U8(13), a.p, a.offset)
	} else {
		VPADDQ(a.p, a.p, a.offset)
	}
}

func (a *ifma) enter(vec) {}

func (a *ifma) exit(x vec) {
	VPANDQ(a.mask, x, x)
	lowered := ZMM()
	VPADDQ(a.minusP, x, lowered)
	VPMINUQ(lowered, x, x)
}

// half returns the low or the high 52 bits of x*y.
func half(madd func(...Op), x, y vec) vec {
	r := avx512.zero()
	madd(y, x, r)
	return r
}

// times is Shoup's multiplication.
func (a *ifma) times(x []vec, f []factor) {
	estimate := each(x, func(i int) vec { return half(VPMADD52HUQ, x[i], f[i].quotient) })
	copy(x, each(x, func(i int) vec { return half(VPMADD52LUQ, x[i], f[i].w) }))
	for i := range x {
		VPMADD52LUQ(a.minusP, estimate[i], x[i])
		if a.eager {
			VPANDQ(a.mask, x[i], x[i])
		}
	}
}

// differ lets the two products share their reduction, which leaves less than 4p.
func (a *ifma) differ(f factor, minus func() factor, _ reg.Register) func(x, z vec) vec {
	g, twice := minus(), ZMM()
	VPADDQ(a.p, a.p, twice)
	return func(x, z vec) vec {
		estimate, sum, lowered := half(VPMADD52HUQ, x, f.quotient), half(VPMADD52LUQ, x, f.w), ZMM()
		VPMADD52HUQ(g.quotient, z, estimate)
		VPMADD52LUQ(g.w, z, sum)
		VPMADD52LUQ(a.minusP, estimate, sum)
		VPANDQ(a.mask, sum, sum)
		VPSUBQ(twice, sum, lowered)
		VPMINUQ(lowered, sum, sum)
		return sum
	}
}

// product is Montgomery's multiplication, so it also divides by 2^52.
func (a *ifma) product(x, y []vec) {
	low := each(x, func(i int) vec { return half(VPMADD52LUQ, x[i], y[i]) })
	high := each(x, func(i int) vec {
		sum := avx512.load(a.p)
		VPMADD52HUQ(y[i], x[i], sum)
		return sum
	})
	multiple := each(x, func(i int) vec { return half(VPMADD52LUQ, low[i], a.inverse) })
	for i := range x {
		VPSUBQ(half(VPMADD52HUQ, multiple[i], a.p), high[i], x[i])
	}
}

func (a *ifma) split(x, y []vec) {
	for i := range x {
		raised := ZMM()
		VPADDQ(a.offset, x[i], raised)
		VPADDQ(y[i], x[i], x[i])
		VPSUBQ(y[i], raised, y[i])
		if a.eager {
			lowered := ZMM()
			VPSUBQ(a.offset, x[i], lowered)
			VPMINUQ(lowered, x[i], x[i])
		}
	}
}

// floats works on signed integers in float64s, below 2^51 in magnitude. A fused
// multiply-add recovers what a product loses to rounding, so every result is
// exact. Products are at most 3p/4 in magnitude.
type floats struct {
	p, reciprocal vec
	// magic is 1.5*2^52: next to it, a float's bits count in whole numbers.
	magic vec
	eager bool
}

func (a *floats) prepare(reduction reg.Register, lazy bool) {
	a.reciprocal, a.eager = avx2.splat(reduction), !lazy
}

func (a *floats) enter(x vec) {
	VPADDQ(a.magic, x, x)
	VSUBPD(a.magic, x, x)
}

func (a *floats) exit(x vec) {
	// A comparison, and not the sign bit, since zero may be negative.
	negative := avx2.zero()
	VCMPPD(U8(1), negative, x, negative)
	VANDPD(a.p, negative, negative)
	VADDPD(a.magic, x, x)
	VADDPD(negative, x, x)
	VPSUBQ(a.magic, x, x)
}

func multiplied(x, y vec) vec {
	r := YMM()
	VMULPD(y, x, r)
	return r
}

// remainder sets x = x*y - p*round(estimate), given high, the rounded x*y.
func (a *floats) remainder(x, y, high, estimate []vec) {
	for i := range x {
		VFMSUB213PD(high[i], y[i], x[i])
		VROUNDPD(U8(8), estimate[i], estimate[i])
	}
	for i := range x {
		VFNMADD231PD(a.p, estimate[i], high[i])
		VADDPD(high[i], x[i], x[i])
	}
}

func (a *floats) times(x []vec, f []factor) {
	estimate := each(x, func(i int) vec { return multiplied(x[i], f[i].quotient) })
	high := each(x, func(i int) vec { return multiplied(x[i], f[i].w) })
	a.remainder(x, each(x, func(i int) vec { return f[i].w }), high, estimate)
}

// differ needs one product, since the excess is just n, and x - n*z is exact.
func (a *floats) differ(f factor, _ func() factor, n reg.Register) func(x, z vec) vec {
	excess := avx2.splat(n)
	a.enter(excess)
	return func(x, z vec) vec {
		a.enter(z)
		VFNMADD231PD(excess, z, x)
		a.times([]vec{x}, []factor{f})
		return x
	}
}

func (a *floats) product(x, y []vec) {
	for i := range x {
		high := multiplied(x[i], y[i])
		a.remainder(x[i:i+1], y[i:i+1], []vec{high}, []vec{multiplied(high, a.reciprocal)})
	}
}

func (a *floats) split(x, y []vec) {
	for i := range x {
		difference := YMM()
		VSUBPD(y[i], x[i], difference)
		VADDPD(y[i], x[i], x[i])
		y[i] = difference
		if a.eager {
			estimate := multiplied(x[i], a.reciprocal)
			VROUNDPD(U8(8), estimate, estimate)
			VFNMADD231PD(a.p, estimate, x[i])
		}
	}
}
