package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
)

// mapRow stores element(m) for each vector of dst, where m gives the same place in any row.
func (s isa) mapRow(element func(at func(row Mem) Mem) vec) {
	dst, n, i := pointer("dst"), param("n"), GP64()
	at := func(row Mem) Mem { return row.Idx(i, 8) }
	XORQ(i, i)
	Label("loop")
	s.move(element(at), at(dst))
	ADDQ(U8(s.lanes), i)
	CMPQ(i, n)
	JB(LabelRef("loop"))
}

// scaler returns a function that multiplies a number, in the arithmetic's form,
// by the routine's constant and returns the reduced integer.
func (s isa) scaler(a arithmetic) func(x vec) vec {
	f := factor{s.splat(param("w")), s.splat(param("quotient"))}
	return func(x vec) vec {
		xs := []vec{x}
		a.times(xs, []factor{f})
		a.exit(xs[0])
		return xs[0]
	}
}

func (s isa) rows() {
	s.binary("add", s.addMod)
	s.binary("sub", s.subMod)
	s.unary("finish", false, false)
	s.unary("scale", true, false)
	s.unary("mulAdd", true, true)
	s.finishDiff()
	s.rescale()
	s.carry()
	s.withDigits("addDigits", s.addMod)
	s.withDigits("subFromDigits", s.subMod)
	s.digits()
	s.subFromSigned()
	s.center()
	s.widen()
}

func (s isa) binary(name string, op func(x vec, y Op, p vec)) {
	s.function(name, "(dst, a, b *uint64, n int, p uint64)")
	a, b, p := pointer("a"), pointer("b"), s.splat(param("p"))
	s.mapRow(func(at func(Mem) Mem) vec {
		x := s.load(at(a))
		op(x, at(b), p)
		return x
	})
	leave()
}

// unary multiplies a row, of integers or as the butterflies left it, by a constant.
func (s isa) unary(name string, integers, accumulate bool) {
	s.function(name, "(dst, x *uint64, n int, p, w, quotient uint64)")
	dst, src, a := pointer("dst"), pointer("x"), s.arithmetic(param("p"))
	scale, p := s.scaler(a), s.splat(param("p"))
	s.mapRow(func(at func(Mem) Mem) vec {
		x := s.load(at(src))
		if integers {
			a.enter(x)
		}
		x = scale(x)
		if accumulate {
			s.addMod(x, at(dst), p)
		}
		return x
	})
	leave()
}

func (s isa) finishDiff() {
	s.function("finishDiff", "(dst, z *uint64, n int, p, w, quotient, minusW, minusQuotient uint64)")
	dst, z, a := pointer("dst"), pointer("z"), s.arithmetic(param("p"))
	differ := a.differ(factor{s.splat(param("w")), s.splat(param("quotient"))}, func() factor {
		return factor{s.splat(param("minusW")), s.splat(param("minusQuotient"))}
	}, param("n"))
	s.mapRow(func(at func(Mem) Mem) vec {
		x := differ(s.load(at(dst)), s.load(at(z)))
		a.exit(x)
		return x
	})
	leave()
}

func (s isa) widen() {
	s.function("widen", "(dst *uint64, x *uint32, n int)")
	src := pointer("x")
	s.mapRow(func(func(Mem) Mem) vec {
		x := s.vec()
		VPMOVZXDQ(src, x)
		advance(4*s.lanes, src)
		return x
	})
	leave()
}
