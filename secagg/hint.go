package secagg

import (
	"fmt"
	"math/bits"
)

// The summed key gives the server the sum of the survivors' rounding noise in each column. If only
// two of them are honest, a sum near either end leaves each little room, and a long vector has many
// such columns. docs/spec/protocol.md derives the bounds here, and hint_test.go estimates them anew.

// minHardness is the least n*log2(q)/log2(q/deviation)^2, which sets the block size of a lattice
// attack. It buys 128 bits in each of the three rings.
const minHardness = 39

// leavesRoom reports whether the ring keeps 128 bits against a server that uses the hint.
func (b blueprint) leavesRoom() bool {
	if b.short() {
		return true
	}
	g := b.grid()
	last := g.blocks() - 1
	columns := last*g.degree + g.columns(last)
	// The noise of the best 2n columns is narrower by log4(columns/2n) + 0.73 bits on average.
	hint := 1 + ceilDiv(bits.Len(uint(ceilDiv(columns, 2*g.degree)-1)), 2)
	// A column whose sum is at the very end has no noise, and takes one dimension from the key.
	noise := int(b.guard() >> g.lowWidth)
	exact := 2 * columns / noise / noise
	// A uniform noise's deviation is 1.8 bits below its width.
	modulus, gap := b.slots*b.width+bits.Len64(b.guard()), b.slots*b.width+g.lowWidth+hint+2
	return (g.degree-exact)*modulus >= minHardness*gap*gap
}

// CheckHint returns an error unless p keeps 128 bits of security against a server that
// colludes with all survivors but two, and picks the columns whose noise the summed key narrows
// most. What [Plan] and [PlanResidues] return always passes. [ParseRound] does not insist, since
// servers of earlier releases plan long vectors without that room.
func (p *Params) CheckHint() error {
	if p == nil || p.sharing == nil {
		return notFrom("Plan")
	}
	if !p.leavesRoom() {
		return fmt.Errorf("secagg: the round's layout (%v) may have less than 128-bit security for as many as %d values: update the server, which plans it", p, p.Length)
	}
	return nil
}

// errNoRoom is for a Config whose cohort leaves too little noise for its length, in every ring.
func errNoRoom(c Config) error {
	return fmt.Errorf("secagg: no ring has 128-bit security for %d values from %d clients: use a smaller cohort, or sum fewer values", c.Length, c.Clients)
}
