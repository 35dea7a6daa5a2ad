package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
)

func (s isa) rescale() {
	s.function("rescale", "(dst, x *uint64, n int, ratio uint64)")
	src, ratio := pointer("x"), s.splat(param("ratio"))
	twoTo52 := s.constant(0x433 << 52)
	s.mapRow(func(at func(Mem) Mem) vec {
		x := s.vec()
		s.or(at(src), twoTo52, x)
		VSUBPD(twoTo52, x, x)
		VMULPD(ratio, x, x)
		if s == avx2 {
			VROUNDPD(U8(9), x, x)
			VADDPD(twoTo52, x, x)
			VPSUBQ(twoTo52, x, x)
		} else {
			VCVTTPD2UQQ(x, x)
		}
		return x
	})
	leave()
}

// withDigits adds dst to the digits, or subtracts it from them.
func (s isa) withDigits(name string, combine func(x vec, y Op, p vec)) {
	s.function(name, "(dst *uint64, values *int32, n int, p, shift, limit uint64) uint64")
	dst, values := pointer("dst"), pointer("values")
	p, shift, limit := s.splat(param("p")), s.splat(param("shift")), s.splat(param("limit"))
	signs := s.zero()
	s.mapRow(func(at func(Mem) Mem) vec {
		x := s.vec()
		PREFETCHT0(values.Offset(ahead))
		VPMOVSXDQ(values, x)
		advance(4*s.lanes, values)
		s.checkMagnitude(x, limit, signs)
		VPSLLVQ(shift, x, x)
		s.wrap(x, p)
		combine(x, at(dst), p)
		return x
	})
	Store(s.signs(signs), ReturnIndex(0))
	leave()
}

func (s isa) carry() {
	s.function("carry", "(dst, a, b *uint64, n int, shift uint64)")
	a, b, shift, one := pointer("a"), pointer("b"), s.splat(param("shift")), s.constant(1)
	roundUp := s.vec()
	VPSLLVQ(shift, one, roundUp)
	VPSUBQ(one, roundUp, roundUp)
	s.mapRow(func(at func(Mem) Mem) vec {
		x := s.vec()
		VPADDQ(at(a), roundUp, x)
		VPSUBQ(at(b), x, x)
		VPSRLVQ(shift, x, x)
		return x
	})
	leave()
}

func (s isa) digits() {
	s.function("digits", "(values *int32, x *uint64, n int, p, bias, shift, mask uint64)")
	values, src := pointer("values"), pointer("x")
	p, bias, shift, mask := s.splat(param("p")), s.splat(param("bias")), s.splat(param("shift")), s.splat(param("mask"))
	halfP, half := s.vec(), s.vec()
	VPSRLQ(U8(1), p, halfP)
	VPSRLQ(U8(1), mask, half)
	VPSUBQ(half, mask, half)
	VPSUBQ(halfP, bias, bias)
	repeat("loop", param("n"), s.lanes, func() {
		// Adding p/2 modulo p, and then taking it from the bias, centers the residue.
		x := s.load(src)
		s.addMod(x, halfP, p)
		VPADDQ(bias, x, x)
		VPSRLVQ(shift, x, x)
		s.and(mask, x, x)
		VPSUBQ(half, x, x)
		s.storeNarrow(x, values)
		advance(s.bytes(), src)
		advance(4*s.lanes, values)
	})
	leave()
}
