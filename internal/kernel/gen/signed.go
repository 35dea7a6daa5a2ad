package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
)

// subFromSigned returns zero if every magnitude is below p.
func (s isa) subFromSigned() {
	s.function("subFromSigned", "(dst *uint64, values *int64, n int, p uint64) uint64")
	dst, values := pointer("dst"), pointer("values")
	p, limit, signs := s.splat(param("p")), s.splat(decremented(param("p"))), s.zero()
	s.mapRow(func(at func(Mem) Mem) vec {
		PREFETCHT0(at(values).Offset(ahead))
		x := s.load(at(values))
		s.checkMagnitude(x, limit, signs)
		s.wrap(x, p)
		s.subMod(x, at(dst), p)
		return x
	})
	Store(s.signs(signs), ReturnIndex(0))
	leave()
}

// checkMagnitude sets the sign of each lane of signs in which |x| is above limit.
func (s isa) checkMagnitude(x, limit, signs vec) {
	margin := s.vec()
	VPSUBQ(x, limit, margin)
	s.or(margin, signs, signs)
	VPADDQ(x, limit, margin)
	s.or(margin, signs, signs)
}

func (s isa) center() {
	s.function("center", "(dst *int64, x *uint64, n int, p uint64)")
	src, p, half := pointer("x"), s.splat(param("p")), s.vec()
	VPSRLQ(U8(1), p, half)
	s.mapRow(func(at func(Mem) Mem) vec {
		x := s.load(at(src))
		s.addMod(x, half, p)
		VPSUBQ(half, x, x)
		return x
	})
	leave()
}
