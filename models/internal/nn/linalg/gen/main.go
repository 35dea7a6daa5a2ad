// Command gen writes the assembly of package linalg. Run it with go generate in that package.
package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

func main() {
	ConstraintExpr("amd64,!purego")
	declareMasks()
	for _, set := range []isa{avx2, avx512} {
		mulPanel(set, wide)
		mulPanel(set, narrow)
		dotRows(set)
	}
	combine()
	gate()
	squash()
	sum()
	covary()
	Generate()
}

// An isa hides the differences between the two instruction sets.
type isa struct {
	name       string
	lanes      int
	spec       Spec
	mulHeights []int // rows in a tile of mulPanel, descending to 1
	dotHeights []int // the same for dotRows
}

var (
	avx2   = isa{"AVX2", 8, S256, []int{6, 4, 2, 1}, []int{2, 1}}
	avx512 = isa{"AVX512", 16, S512, []int{8, 6, 4, 2, 1}, []int{4, 2, 1}}
)

func (set isa) vector(i int) VecPhysical { return vector(i, set.spec) }

func vector(i int, width Spec) VecPhysical {
	return Vector.Lookup(Index(i), width).(VecPhysical)
}

func (set isa) bytes() int { return 4 * set.lanes }

// scratch returns the i-th register that is neither an accumulator nor the mask.
func (set isa) scratch(i int) VecPhysical {
	if set.lanes == 16 {
		return set.vector(16 + i)
	}
	return set.vector(15 - i)
}

// masks is 8 words of ones and 8 of zeros: a window on it selects the first n lanes.
var masks Mem

func declareMasks() {
	masks = GLOBL("masks", RODATA|NOPTR)
	for i := range 4 {
		DATA(8*i, U64(1<<64-1))
	}
	for i := range 4 {
		DATA(32+8*i, U64(0))
	}
}

// AVX2 keeps its mask in Y11, which no masked tile uses as an accumulator.
var maskAVX2 = Y11

// setMask makes masked loads and stores touch the first n lanes. It overwrites n.
func (set isa) setMask(n Register) {
	t := GP64()
	if set.lanes == 16 {
		MOVQ(I32(-1), t)
		BZHIQ(n, t, t)
		KMOVW(t.As32(), K1)
		return
	}
	LEAQ(masks.Offset(32), t)
	NEGQ(n)
	VMOVUPS(Mem{Base: t, Index: n, Scale: 4}, maskAVX2)
}

func (set isa) load(from Mem, to Register, masked bool) {
	switch {
	case !masked:
		VMOVUPS(from, to)
	case set.lanes == 16:
		VMOVUPS_Z(from, K1, to)
	default:
		VMASKMOVPS(from, maskAVX2, to)
	}
}

func (set isa) store(from Register, to Mem, masked bool) {
	switch {
	case !masked:
		VMOVUPS(from, to)
	case set.lanes == 16:
		VMOVUPS(from, K1, to)
	default:
		VMASKMOVPS(from, maskAVX2, to)
	}
}

func argument(name string) Register { return Load(Param(name), GP64()) }

// onStack addresses an argument where it lies, which saves a register.
func onStack(name string) Mem {
	basic, err := Param(name).Resolve()
	if err != nil {
		panic(err)
	}
	return basic.Addr
}

func clone(r Op) Register {
	c := GP64()
	MOVQ(r, c)
	return c
}

// advance adds n strides to the pointer p.
func advance(p Register, stride Op, n int) {
	t := clone(stride)
	IMUL3Q(U32(n), t, t)
	ADDQ(t, p)
}

// countDown emits a loop that runs body while count is at least step, taking step off each time.
func countDown(label string, count Op, step int, body func()) {
	Label(label)
	CMPQ(count, U8(step))
	JL(LabelRef(label + "_done"))
	body()
	SUBQ(U8(step), count)
	JMP(LabelRef(label))
	Label(label + "_done")
}
