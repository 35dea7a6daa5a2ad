// Command gen writes the vector routines of package kernel. Each routine is
// described once, over an [isa] and its [arithmetic], and emitted for both
// AVX2 and AVX-512. The portable twins in package kernel say what each computes.
//
// Operands are in Go's order: the destination comes last.
package main

import (
	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

func main() {
	ConstraintExpr("!purego")
	for _, s := range []isa{avx2, avx512} {
		s.rows()
		s.transform(true)
		s.transform(false)
		s.scan()
		s.exceeds()
		s.addFields("addNarrow", "uint32", 4)
		s.addFields("addWide", "uint64", 8)
		s.pack()
	}
	packNarrow()
	Generate()
}

// function starts a routine, whose name ends in that of the instruction set.
func (s isa) function(name, signature string) {
	TEXT(name+s.name, NOSPLIT, "func"+signature)
	Pragma("noescape")
}

func leave() {
	VZEROUPPER()
	RET()
}

func param(name string) reg.Register { return Load(Param(name), GP64()) }

func pointer(name string) Mem { return Mem{Base: param(name)} }

// repeat runs body at least once, while step more of count elements remain. It uses count up.
func repeat(name string, count reg.Register, step int, body func()) {
	Label(name)
	body()
	SUBQ(U32(step), count)
	JA(LabelRef(name))
}

func advance(bytes int, pointers ...Mem) {
	for _, p := range pointers {
		ADDQ(U32(bytes), p.Base)
	}
}

func clone(r reg.Register) reg.Register {
	c := GP64()
	MOVQ(r, c)
	return c
}
