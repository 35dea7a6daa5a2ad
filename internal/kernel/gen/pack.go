package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// group is the number of fields in a step.
const group = 8

// The offsets of the fields of kernel's shuffle.
const (
	spreadAt  = 0
	gatherAt  = 64
	shiftAt   = 128
	spillAt   = 192
	startAt   = 256
	windowsAt = 320
	widthAt   = 352
)

// groupAt loads the eight words at m.
func (s isa) groupAt(m Mem) []vec {
	return each(make([]vec, group/s.lanes), func(i int) vec { return s.load(m.Offset(i * s.bytes())) })
}

func word(m Mem) reg.Register {
	r := GP64()
	MOVQ(m, r)
	return r
}

// windows returns where the packed bytes of each shuffle start, as packed moves on.
func (s isa) windows(table, packed Mem) []Mem {
	all := []Mem{packed}
	for i := 1; s == avx2 && i < group/2; i++ {
		all = append(all, packed.Idx(word(table.Offset(windowsAt+8*i)), 1))
	}
	return all
}

// pack takes fields of at least eight bits. Each lane gets the bytes from its
// field's first up to the next field's first, so the lanes share no byte, and
// one shuffle closes them up. Each store runs over into the next one's bytes.
func (s isa) pack() {
	s.function("pack", "(dst *byte, src *uint64, n int, table *byte)")
	dst, src, n, table := pointer("dst"), pointer("src"), param("n"), pointer("table")
	gather, shift, spill := s.groupAt(table.Offset(gatherAt)), s.groupAt(table.Offset(shiftAt)), s.groupAt(table.Offset(spillAt))
	windows, width := s.windows(table, dst), word(table.Offset(widthAt))
	repeat("loop", n, group, func() {
		PREFETCHT0(dst.Offset(ahead))
		for i, x := range s.groupAt(src) {
			// The first lane of a group spills everything, so any field will do there.
			previous := s.vec()
			switch {
			case s == avx512:
				VALIGNQ(U8(7), x, x, previous)
			case i == 0:
				VPERMQ(U8(0x90), x, previous)
			default:
				s.move(src.Offset(i*s.bytes()-8), previous)
			}
			VPSRLVQ(spill[i], previous, previous)
			VPSLLVQ(shift[i], x, x)
			s.or(previous, x, x)
			if s == avx2 {
				VPSHUFB(gather[i], x, x)
				VMOVDQU(x.AsX(), windows[2*i])
				VEXTRACTI128(U8(1), x, windows[2*i+1])
			} else {
				VPERMB(x, gather[i], x)
				s.move(x, dst)
			}
		}
		advance(8*group, src)
		ADDQ(width, dst.Base)
	})
	leave()
}

// packNarrow takes fields of up to eight bits, whose group fits one word.
func packNarrow() {
	s := avx2
	s.function("packNarrow", "(dst *byte, src *uint64, n int, table *byte)")
	dst, src, n, table := pointer("dst"), pointer("src"), param("n"), pointer("table")
	start, width := s.groupAt(table.Offset(startAt)), word(table.Offset(widthAt))
	repeat("loop", n, group, func() {
		x, other := s.groupAt(src), XMM()
		VPSLLVQ(start[0], x[0], x[0])
		VPSLLVQ(start[1], x[1], x[1])
		VPOR(x[1], x[0], x[0])
		all := x[0].AsX()
		VEXTRACTI128(U8(1), x[0], other)
		VPOR(other, all, all)
		VPUNPCKHQDQ(all, all, other)
		VPOR(other, all, all)
		VMOVQ(all, dst)
		advance(8*group, src)
		ADDQ(width, dst.Base)
	})
	leave()
}
