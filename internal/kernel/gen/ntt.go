package main

import (
	"math/bits"

	. "github.com/mmcloughlin/avo/build"
	. "github.com/mmcloughlin/avo/operand"
	"github.com/mmcloughlin/avo/reg"
)

// A transform emits the layers of the inverse NTT.
type transform struct {
	isa
	arithmetic
	// gap is the distance from a root to its quotient.
	gap reg.Register
}

func (s isa) transform(lazy bool) {
	suffix := "Eager"
	if lazy {
		suffix = "Lazy"
	}
	begin := func(name, operands string) transform {
		s.function(name+suffix, "("+operands+", w, quotient *uint64, p, reduction uint64)")
		t := transform{s, s.arithmetic(param("p")), param("quotient")}
		t.prepare(param("reduction"), lazy)
		SUBQ(param("w"), t.gap)
		return t
	}
	begin("first", "dst, a, b *uint64, n int").first()
	begin("single", "x *uint64, n, span int").layers(1)
	begin("double", "x *uint64, n, span int").layers(2)
}

func (t transform) butterflies(x, y []vec, roots []factor) {
	t.split(x, y)
	t.times(y, roots)
}

// roots returns a factor that repeats the count roots at m.
func (t transform) roots(m Mem, count int) factor {
	return factor{t.cycle(m, count), t.cycle(m.Idx(t.gap, 1), count)}
}

// rootsAt points at root number index >> shift.
func rootsAt(index reg.Register, shift int) Mem {
	i, m := clone(index), pointer("w")
	if shift > 0 {
		SHRQ(U8(shift), i)
	}
	LEAQ(m.Idx(i, 8), m.Base)
	return m
}

// first does the product, and the layers within a pair of vectors. Unzipping
// the pair rotates the bits of each element's index by one, which brings the
// partners of the next layer into the same lane, and the last time restores
// the order. The roots of a layer then repeat in the order of their table.
func (t transform) first() {
	pairs := t.lanes / 2 // as many as the registers allow
	dst, a, b, n := pointer("dst"), pointer("a"), pointer("b"), param("n")
	tables := make([]Mem, bits.Len(uint(t.lanes)))
	for layer := range tables {
		tables[layer] = rootsAt(n, layer+1)
	}
	unzip := t.unzipper()
	load := func(row Mem, half int) []vec {
		return each(make([]vec, pairs), func(i int) vec {
			v := t.load(row.Offset((2*i + half) * t.bytes()))
			t.enter(v)
			return v
		})
	}
	repeat("loop", n, 2*pairs*t.lanes, func() {
		x := load(a, 0)
		t.product(x, load(b, 0))
		y := load(a, 1)
		t.product(y, load(b, 1))
		for layer, table := range tables {
			count := t.lanes >> layer
			roots := make([]factor, pairs)
			for i := range pairs {
				x[i], y[i] = unzip(x[i], y[i])
				roots[i] = t.roots(table.Offset(8*i*count), count)
			}
			t.butterflies(x, y, roots)
			advance(8*pairs*count, table)
		}
		for i := range pairs {
			t.move(x[i], dst.Offset(2*i*t.bytes()))
			t.move(y[i], dst.Offset((2*i+1)*t.bytes()))
		}
		advance(2*pairs*t.bytes(), dst, a, b)
	})
	leave()
}

// layers does depth layers in one pass, on 2^depth vectors that lie span apart.
func (t transform) layers(depth int) {
	x, span, groups := pointer("x"), param("span"), param("n")
	logSpan := GP64()
	TZCNTQ(span, logSpan)
	SHRXQ(logSpan, groups, groups)
	tables := make([]Mem, depth)
	for layer := range tables {
		tables[layer] = rootsAt(groups, layer+1)
	}
	// offsets[k] is the distance to vector k, in bytes.
	places, offsets := []Mem{x}, []reg.Register{nil}
	for k := 1; k < 1<<depth; k++ {
		offset := GP64()
		IMUL3Q(U32(8*k), span, offset)
		places, offsets = append(places, x.Idx(offset, 1)), append(offsets, offset)
	}
	repeat("group", groups, 1<<depth, func() {
		roots := make([][]factor, depth)
		for layer, table := range tables {
			for k := range 1 << (depth - 1 - layer) {
				roots[layer] = append(roots[layer], t.roots(table.Offset(8*k), 1))
			}
			advance(8*len(roots[layer]), table)
		}
		repeat("loop", clone(span), t.lanes, func() {
			v := each(make([]vec, len(places)), func(k int) vec { return t.load(places[k]) })
			for layer := range depth {
				t.layer(v, 1<<layer, roots[layer])
			}
			for k := range v {
				t.move(v[k], places[k])
			}
			advance(t.bytes(), x)
		})
		ADDQ(offsets[len(offsets)-1], x.Base)
	})
	leave()
}

// layer does the butterflies between the vectors of v that lie distance apart.
func (t transform) layer(v []vec, distance int, roots []factor) {
	var lower []int
	var x, y []vec
	var f []factor
	for k := range v {
		if k&distance == 0 {
			lower, x, y, f = append(lower, k), append(x, v[k]), append(y, v[k+distance]), append(f, roots[k/(2*distance)])
		}
	}
	t.butterflies(x, y, f)
	for i, k := range lower {
		v[k], v[k+distance] = x[i], y[i]
	}
}
