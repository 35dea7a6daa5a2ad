package main

import (
	. "github.com/mmcloughlin/avo/build"
	"github.com/mmcloughlin/avo/ir"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

type vec = reg.VecVirtual

// An isa is an instruction set, with vectors of 64-bit lanes.
type isa struct {
	name  string
	lanes int
}

var (
	avx2   = isa{"AVX2", 4}
	avx512 = isa{"AVX512", 8}
)

func (s isa) bytes() int { return 8 * s.lanes }

// pick returns the spelling of an instruction that this set has.
func (s isa) pick(forAVX2 func(a, b, dst Op), forAVX512 func(...Op)) func(a, b, dst Op) {
	if s == avx2 {
		return forAVX2
	}
	return func(a, b, dst Op) { forAVX512(a, b, dst) }
}

func (s isa) and(a, b, dst Op) { s.pick(VPAND, VPANDQ)(a, b, dst) }
func (s isa) or(a, b, dst Op)  { s.pick(VPOR, VPORQ)(a, b, dst) }

func (s isa) move(src, dst Op) {
	if s == avx2 {
		VMOVDQU(src, dst)
	} else {
		VMOVDQU64(src, dst)
	}
}

func (s isa) vec() vec {
	if s == avx2 {
		return YMM()
	}
	return ZMM()
}

// load returns a new register that holds src.
func (s isa) load(src Op) vec {
	v := s.vec()
	s.move(src, v)
	return v
}

// storeNarrow stores the low 32 bits of each lane.
func (s isa) storeNarrow(x vec, dst Mem) {
	if s == avx2 {
		VPSHUFD(U8(0x08), x, x)
		VPERMQ(U8(0x08), x, x)
		VMOVDQU(x.AsX(), dst)
	} else {
		VPMOVQD(x, x.AsY())
		VMOVDQU32(x.AsY(), dst)
	}
}

func (s isa) zero() vec {
	v := s.vec()
	if s == avx2 {
		VPXOR(v, v, v)
	} else {
		// avo's own VPXORQ counts as reading v, which would keep it live from the start.
		Instruction(&ir.Instruction{Opcode: "VPXORQ", Operands: []Op{v, v, v}, Outputs: []Op{v}, ISA: []string{"AVX512F"}})
	}
	return v
}

// splat returns a vector with r in every lane.
func (s isa) splat(r reg.Register) vec {
	v := s.vec()
	VMOVQ(r, v.AsX())
	VPBROADCASTQ(v.AsX(), v)
	return v
}

func (s isa) constant(c uint64) vec {
	r := GP64()
	MOVQ(U64(c), r)
	return s.splat(r)
}

// cycle returns a vector that repeats the count words at m.
func (s isa) cycle(m Mem, count int) vec {
	v := s.vec()
	switch {
	case count == s.lanes:
		s.move(m, v)
	case count == 1:
		VPBROADCASTQ(m, v)
	case s == avx2:
		VBROADCASTI128(m, v)
	case count == 2:
		VBROADCASTI64X2(m, v)
	default:
		VBROADCASTI64X4(m, v)
	}
	return v
}

// wrap maps each lane from [-p, p) to [0, p).
func (s isa) wrap(x, p vec) {
	raised := s.vec()
	VPADDQ(p, x, raised)
	if s == avx2 {
		VBLENDVPD(x, raised, x, x)
	} else {
		VPMINUQ(raised, x, x)
	}
}

// addMod sets x = x + y mod p.
func (s isa) addMod(x vec, y Op, p vec) {
	VPADDQ(y, x, x)
	VPSUBQ(p, x, x)
	s.wrap(x, p)
}

// subMod sets x = x - y mod p.
func (s isa) subMod(x vec, y Op, p vec) {
	VPSUBQ(y, x, x)
	s.wrap(x, p)
}

// signs returns the sign bit of each lane of x.
func (s isa) signs(x vec) reg.GPVirtual {
	r := GP64()
	if s == avx2 {
		VMOVMSKPD(x, r.As32())
	} else {
		k := K()
		VPMOVQ2M(x, k)
		KMOVB(k, r.As32())
	}
	return r
}

// unzipper returns a function that deals the lanes of a, then b, out in turn to two new vectors.
func (s isa) unzipper() func(a, b vec) (even, odd vec) {
	if s == avx2 {
		return func(a, b vec) (even, odd vec) {
			even, odd = s.vec(), s.vec()
			VPUNPCKLQDQ(b, a, even)
			VPUNPCKHQDQ(b, a, odd)
			VPERMQ(U8(0xd8), even, even)
			VPERMQ(U8(0xd8), odd, odd)
			return even, odd
		}
	}
	indices := func(packed uint64) vec {
		v := s.constant(packed)
		VPMOVZXBQ(v.AsX(), v)
		return v
	}
	evens, odds := indices(0x0e0c0a0806040200), indices(0x0f0d0b0907050301)
	return func(a, b vec) (even, odd vec) {
		even, odd = s.load(a), a
		VPERMT2Q(b, evens, even)
		VPERMT2Q(b, odds, odd)
		return even, odd
	}
}
