package main

import (
	"fmt"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	. "github.com/mmcloughlin/avo/reg"
)

// A panel is a strip of columns of the product.
type panel struct {
	name    string
	vectors int
	masked  bool
}

var (
	wide   = panel{"Wide", 2, false}
	narrow = panel{"Narrow", 1, true}
)

// mulPanel holds a tile of C in registers while it walks down B, broadcasting one element of A
// for each row of the tile.
func mulPanel(set isa, p panel) {
	TEXT("mul"+p.name+set.name, NOSPLIT,
		"func(c *float32, cRow int, a *float32, aRow, aCol int, b *float32, bRows *int32, m, n, k int, add bool)")
	Pragma("noescape")
	if p.masked {
		set.setMask(argument("n"))
	}
	c, a, aRow, aCol, b := argument("c"), argument("a"), argument("aRow"), argument("aCol"), argument("b")
	m := argument("m")
	aRow3 := GP64()
	LEAQ(Mem{Base: aRow, Index: aRow, Scale: 2}, aRow3)

	for _, height := range set.mulHeights {
		label := fmt.Sprint("rows", height)
		acc := func(i, v int) VecPhysical { return set.vector(i*p.vectors + v) }
		countDown(label, m, height, func() {
			zero(set, height*p.vectors)
			quads := []Register{clone(a)} // each addresses four rows of A
			if height > 4 {
				quads = append(quads, GP64())
				LEAQ(Mem{Base: a, Index: aRow, Scale: 4}, quads[1])
			}
			table, k, start := argument("bRows"), argument("k"), GP64()
			Label(label + "_k")
			MOVLQSX(Mem{Base: table}, start)
			for v := range p.vectors {
				set.load(Mem{Base: b, Index: start, Scale: 4, Disp: v * set.bytes()}, set.scratch(v), p.masked)
			}
			for i := range height {
				x := set.scratch(2 + i%2)
				VBROADCASTSS(rowOf(quads[i/4], aRow, aRow3, i%4), x)
				for v := range p.vectors {
					VFMADD231PS(set.scratch(v), x, acc(i, v))
				}
			}
			for _, quad := range quads {
				ADDQ(aCol, quad)
			}
			ADDQ(U8(4), table)
			DECQ(k)
			JNZ(LabelRef(label + "_k"))

			CMPB(onStack("add"), U8(0))
			JE(LabelRef(label + "_store"))
			old := clone(c)
			for i := range height {
				for v := range p.vectors {
					set.load(Mem{Base: old, Disp: v * set.bytes()}, set.scratch(v), p.masked)
					VADDPS(set.scratch(v), acc(i, v), acc(i, v))
				}
				ADDQ(onStack("cRow"), old)
			}
			Label(label + "_store")
			for i := range height {
				for v := range p.vectors {
					set.store(acc(i, v), Mem{Base: c, Disp: v * set.bytes()}, p.masked)
				}
				ADDQ(onStack("cRow"), c)
			}
			advance(a, aRow, height)
		})
	}
	VZEROUPPER()
	RET()
}

// dotRows adds to C the dot products of a few rows of A with four rows of B at a time. The few
// stay in the first-level cache while B streams past.
func dotRows(set isa) {
	TEXT("dot"+set.name, NOSPLIT, "func(c *float32, cRow int, a *float32, aRow int, b *float32, bRows *int32, m, n, k int)")
	Pragma("noescape")
	tail := argument("k")
	ANDQ(U8(set.lanes-1), tail)
	set.setMask(tail)
	aRow, aRow3 := argument("aRow"), GP64()
	LEAQ(Mem{Base: aRow, Index: aRow, Scale: 2}, aRow3)

	for _, height := range set.dotHeights {
		countDown(fmt.Sprint("rows", height), onStack("m"), height, func() {
			c, table, n := argument("c"), argument("bRows"), argument("n")
			for _, width := range []int{4, 1} {
				label := fmt.Sprintf("tile%dx%d", height, width)
				countDown(label, n, width, func() {
					dotTile(set, label, height, width, aRow, aRow3, table)
					addTile(set, height, width, c)
					ADDQ(U8(4*width), c)
					ADDQ(U8(4*width), table)
				})
			}
			for _, name := range []string{"a", "c"} {
				p := argument(name)
				advance(p, onStack(name+"Row"), height)
				MOVQ(p, onStack(name))
			}
		})
	}
	VZEROUPPER()
	RET()
}

// dotTile leaves the lane-wise sums for row i of A and row j of B in register i*width+j.
func dotTile(set isa, label string, height, width int, aRow, aRow3, table Register) {
	zero(set, height*width)
	a, b, k := argument("a"), argument("b"), argument("k")
	starts := make([]Register, width)
	for j := range starts {
		starts[j] = GP64()
		MOVLQSX(Mem{Base: table, Disp: 4 * j}, starts[j])
	}
	step := func(masked bool) {
		for i := range height {
			set.load(rowOf(a, aRow, aRow3, i), set.scratch(2+i), masked)
		}
		for j, start := range starts {
			y := set.scratch(j % 2)
			set.load(Mem{Base: b, Index: start, Scale: 4}, y, masked)
			for i := range height {
				VFMADD231PS(y, set.scratch(2+i), set.vector(i*width+j))
			}
		}
	}
	countDown(label+"_k", k, set.lanes, func() {
		step(false)
		ADDQ(U8(set.bytes()), a)
		ADDQ(U8(set.bytes()), b)
	})
	TESTQ(k, k)
	JZ(LabelRef(label + "_sum"))
	step(true)
	Label(label + "_sum")
}

// addTile sums each accumulator's lanes, four accumulators at once, and adds the sums to C.
func addTile(set isa, height, width int, c Register) {
	row, t := clone(c), set.scratch(0)
	for i := range height {
		first := i * width
		acc := func(j int) VecPhysical { return set.vector(first + j) }
		if width == 4 {
			for _, j := range []int{0, 2} {
				VUNPCKHPS(acc(j+1), acc(j), t)
				VUNPCKLPS(acc(j+1), acc(j), acc(j))
				VADDPS(t, acc(j), acc(j))
			}
			VUNPCKHPD(acc(2), acc(0), t)
			VUNPCKLPD(acc(2), acc(0), acc(0))
			VADDPS(t, acc(0), acc(0))
		}
		spare := 15 // only a tile of width 4 has an accumulator there
		if width == 4 {
			spare = first + 1
		}
		foldToQuad(set, first, spare)
		sums := vector(first, S128)
		if width == 4 {
			VADDPS(Mem{Base: row}, sums, sums)
			VMOVUPS(sums, Mem{Base: row})
		} else {
			foldQuad(sums)
			VADDSS(Mem{Base: row}, sums, sums)
			VMOVSS(sums, Mem{Base: row})
		}
		ADDQ(onStack("cRow"), row)
	}
}

// foldToQuad adds the 128-bit parts of register r into its lowest.
func foldToQuad(set isa, r, spare int) {
	if set.lanes == 16 {
		VEXTRACTF64X4(U8(1), vector(r, S512), vector(spare, S256))
		VADDPS(vector(spare, S256), vector(r, S256), vector(r, S256))
	}
	VEXTRACTF128(U8(1), vector(r, S256), vector(spare, S128))
	VADDPS(vector(spare, S128), vector(r, S128), vector(r, S128))
}

func foldQuad(x Register) {
	VHADDPS(x, x, x)
	VHADDPS(x, x, x)
}

func zero(set isa, registers int) {
	for i := range registers {
		VXORPS(set.vector(i), set.vector(i), set.vector(i))
	}
}

// rowOf addresses row i, from 0 to 3, given the stride and three times the stride.
func rowOf(base, stride, stride3 Register, i int) Mem {
	return []Mem{
		{Base: base},
		{Base: base, Index: stride, Scale: 1},
		{Base: base, Index: stride, Scale: 2},
		{Base: base, Index: stride3, Scale: 1},
	}[i]
}
