package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// ahead is how far before its use a long row is asked of memory, in bytes.
const ahead = 4096

// unpacker returns a function that yields the next group of the routine's src.
func (s isa) unpacker(prefetch bool) func() []vec {
	src, table := pointer("src"), pointer("table")
	spread, shift := s.groupAt(table.Offset(spreadAt)), s.groupAt(table.Offset(shiftAt))
	windows, width, mask := s.windows(table, src), word(table.Offset(widthAt)), s.splat(param("mask"))
	return func() []vec {
		if prefetch {
			PREFETCHT0(src.Offset(ahead))
		}
		fields := each(spread, func(i int) vec {
			x := s.vec()
			if s == avx2 {
				VMOVDQU(windows[2*i], x.AsX())
				VINSERTI128(U8(1), windows[2*i+1], x, x)
				VPSHUFB(spread[i], x, x)
			} else {
				VPERMB(src, spread[i], x)
			}
			VPSRLVQ(shift[i], x, x)
			s.and(mask, x, x)
			return x
		})
		ADDQ(width, src.Base)
		return fields
	}
}

func decremented(r reg.Register) reg.Register {
	DECQ(r)
	return r
}

// scan returns the number of fields before the first group with one that is not below bound.
func (s isa) scan() {
	s.function("scan", "(dst *uint64, src *byte, n int, table *byte, mask, bound uint64) int")
	dst, n, next := pointer("dst"), param("n"), s.unpacker(false)
	largest, done := s.splat(decremented(param("bound"))), GP64()
	XORQ(done, done)

	Label("loop")
	fields := next()
	for i, x := range fields {
		s.move(x, dst.Idx(done, 8).Offset(i*s.bytes()))
		VPSUBQ(x, largest, x)
		if i > 0 {
			s.or(x, fields[0], fields[0])
		}
	}
	signs := s.signs(fields[0])
	TESTQ(signs, signs)
	JNZ(LabelRef("stop"))
	ADDQ(U8(group), done)
	CMPQ(done, n)
	JB(LabelRef("loop"))

	Label("stop")
	Store(done, ReturnIndex(0))
	leave()
}

// exceeds returns zero if every field is below bound.
func (s isa) exceeds() {
	s.function("exceeds", "(src *byte, n int, table *byte, mask, bound uint64) uint64")
	next, largest, signs := s.unpacker(true), s.splat(decremented(param("bound"))), s.zero()
	repeat("loop", param("n"), group, func() {
		for _, x := range next() {
			VPSUBQ(x, largest, x)
			s.or(x, signs, signs)
		}
	})
	Store(s.signs(signs), ReturnIndex(0))
	leave()
}

// addFields adds packed fields to sums of size bytes each.
func (s isa) addFields(name, sumType string, size int) {
	s.function(name, "(dst *"+sumType+", src *byte, n int, table *byte, mask, p uint64)")
	dst, next, p := pointer("dst"), s.unpacker(true), s.splat(param("p"))
	repeat("loop", param("n"), group, func() {
		PREFETCHT0(dst.Offset(ahead))
		for i, x := range next() {
			at := dst.Offset(i * s.lanes * size)
			if size == 8 {
				s.addMod(x, at, p)
				s.move(x, at)
			} else {
				sum := s.vec()
				VPMOVZXDQ(at, sum)
				s.addMod(x, sum, p)
				s.storeNarrow(x, at)
			}
		}
		advance(group*size, dst)
	})
	leave()
}
