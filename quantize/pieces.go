package quantize

import (
	"iter"
	"sort"
)

// A long vector is encoded and decoded piece by piece. This file finds what lies in a piece.

// stretchSlots is about how much of a sum is decoded at a time.
const stretchSlots = 1 << 21

// front stands for the tensor of the part that is before all tensors.
const front = -1

// A part is the slots [from, to) of the summary, which start at the slot at of the vector.
type part struct{ tensor, at, from, to int }

// summaryIn returns the parts of the summary that reach into the slots [from, to).
func (l *Layout) summaryIn(from, to int) iter.Seq[part] {
	parts := l.summaryParts
	first := sort.Search(len(parts), func(i int) bool { return parts[i].at+parts[i].to-parts[i].from > from })
	return func(yield func(part) bool) {
		for i := first; i < len(parts) && parts[i].at < to && yield(parts[i]); i++ {
		}
	}
}

// slotsOf returns where in the vector the values of s lie.
func (l *Layout) slotsOf(s span) (from, to int) {
	e := &l.entries[s.tensor]
	return e.valueAt + s.from*e.value.digits, e.valueAt + s.to*e.value.digits
}

// spansIn returns the spans that reach into the slots [from, to), and the index of the first.
func (l *Layout) spansIn(from, to int) (first int, spans []span) {
	first = sort.Search(len(l.spans), func(i int) bool { _, end := l.slotsOf(l.spans[i]); return end > from })
	spans = l.spans[first:]
	return first, spans[:sort.Search(len(spans), func(i int) bool { start, _ := l.slotsOf(spans[i]); return start >= to })]
}

// A stretch is the slots [from, to), which cut no span and no part of the summary.
type stretch struct {
	from, to int
	spans    []span
}

// stretches cuts up all slots but the residues of rotated tensors.
func (l *Layout) stretches() iter.Seq[stretch] {
	return func(yield func(stretch) bool) {
		from, first := 0, 0
		for i, s := range l.spans {
			if _, end := l.slotsOf(s); end-from >= stretchSlots && end < l.head {
				if !yield(stretch{from, end, l.spans[first : i+1]}) {
					return
				}
				from, first = end, i+1
			}
		}
		yield(stretch{from, l.head, l.spans[first:]})
	}
}

// copyOverlap copies what two pieces of a vector have in common, given where each starts.
func copyOverlap(dst []int32, dstAt int, src []int32, srcAt int) {
	copy(dst[max(srcAt-dstAt, 0):], src[max(dstAt-srcAt, 0):])
}
