// Package kernel holds the loops that secure aggregation spends its time in:
// arithmetic on rows of residues, the inverse NTT, and bit packing.
//
// Each function is its own portable twin. It offers the longest prefix it can
// to the vector routines of the active [cpu.Level], which gen/ generates, and
// does the rest in plain Go; the results are the same. No function branches or
// indexes on an element of a row, except to stop at one that is out of range.
//
// Callers pass slices of matching lengths and residues that are reduced.
package kernel

//go:generate go run -C gen . -out ../vector_amd64.s -stubs ../vector_amd64.go -pkg kernel

// group is the number of elements that a vector routine takes per step. Eight
// fields of any width fill whole bytes.
const group = 8

// routines is the assembly for one instruction set. Every count n is a
// positive multiple of group.
type routines struct {
	lanes int
	// factor prepares the constant c for multiplications modulo p.
	factor func(c uint64, p Modulus) (w, quotient uint64)
	// reduction returns the constant with which first reduces products modulo
	// p, and what each such product must be multiplied by to be right.
	reduction func(p Modulus) (constant, excess uint64)

	add, sub                 func(dst, a, b *uint64, n int, p uint64)
	scale                    func(dst, x *uint64, n int, p, w, quotient uint64)
	mulAdd                   func(dst, x *uint64, n int, p, w, quotient uint64)
	rescale                  func(dst, x *uint64, n int, ratio uint64) // the bits of a float64
	addDigits, subFromDigits func(dst *uint64, values *int32, n int, p, shift, limit uint64) uint64
	digits                   func(values *int32, x *uint64, n int, p, bias, shift, mask uint64)
	subFromSigned            func(dst *uint64, values *int64, n int, p uint64) uint64
	center                   func(dst *int64, x *uint64, n int, p uint64)
	carry                    func(dst, a, b *uint64, n int, shift uint64)

	// lazy leaves sums unreduced, which moduli of up to lazyBits have room for.
	lazy, eager layers
	finish      func(dst, x *uint64, n int, p, w, quotient uint64)
	finishDiff  func(dst, z *uint64, n int, p, w, quotient, minusW, minusQuotient uint64)

	shuffles   *[MaxWidth + 1]shuffle
	scan       func(dst *uint64, src *byte, n int, table *byte, mask, bound uint64) int
	exceeds    func(src *byte, n int, table *byte, mask, bound uint64) uint64
	addNarrow  func(dst *uint32, src *byte, n int, table *byte, mask, p uint64)
	addWide    func(dst *uint64, src *byte, n int, table *byte, mask, p uint64)
	widen      func(dst *uint64, x *uint32, n int)
	pack       func(dst *byte, src *uint64, n int, table *byte)
	packNarrow func(dst *byte, src *uint64, n int, table *byte)
}

// vector returns the active routines and how many of n elements they take.
func vector(n int) (*routines, int) {
	r := active()
	if r == nil {
		return nil, 0
	}
	return r, n &^ (group - 1)
}
