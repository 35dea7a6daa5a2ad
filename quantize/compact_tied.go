package quantize

import (
	"bytes"
	"math"

	"github.com/nfsa-fl/nfsa/tensor"
)

// Tied weights are one tensor under two names. Their rounding noise differs, and would pull them
// apart. So tensors that may be tied share a rotation, under which their sums show whether they are.

// twinPrefix is how many bytes two tensors must start with alike to share a rotation.
const twinPrefix = 64

func (l *Layout) findTwins() {
	type start struct {
		dtype  tensor.DType
		size   int
		prefix [twinPrefix]byte
	}
	first := map[start]int{}
	for i := range l.entries {
		e := &l.entries[i]
		if e.twin = i; l.compact == nil || !Rotates(e.global) {
			continue
		}
		key := start{e.global.DType, len(e.global.Data), [twinPrefix]byte(e.global.Data)}
		if _, seen := first[key]; !seen {
			first[key] = i
		}
		e.twin = first[key]
	}
}

// tie gives a rotated tensor the result of an earlier one that was alike, and that all clients changed alike.
// A sum that has wrapped cannot show that, and no commitment covers it. So all that may be tied to it wait with it.
func (u unpacker) tie(m *Mean, outcomes []outcome, cohorts []cohort) {
	type change struct {
		cohort
		twin  int
		bound float64
	}
	changeOf := func(i int) change { return change{cohorts[i], u.entries[i].twin, u.entries[i].bound} }
	first := map[change]int{} // or one that has wrapped
	for _, s := range u.rotated {
		if _, seen := first[changeOf(s.tensor)]; !seen || outcomes[s.tensor].wrapped {
			first[changeOf(s.tensor)] = s.tensor
		}
	}
	for _, s := range u.rotated {
		i, j := s.tensor, first[changeOf(s.tensor)]
		if i == j || !bytes.Equal(u.entries[i].global.Data, u.entries[j].global.Data) {
			continue
		}
		if outcomes[j].wrapped || u.differByRounding(i, j, cohorts[i].clients) {
			copy(m.Tensors[i].Data, m.Tensors[j].Data)
			outcomes[i] = outcomes[j]
		}
	}
}

// differByRounding reports whether two sums are as near as two roundings of one. Equal peaks alone
// would not show that: a change and its opposite have them too. A client's rounding has a variance of
// a quarter of a squared step at most.
func (u unpacker) differByRounding(i, j int, clients float64) bool {
	a, releaseA := buffers.Borrow(u.entries[i].global.Len())
	defer releaseA()
	b, releaseB := buffers.Borrow(len(a))
	defer releaseB()
	u.digits(a, i)
	u.digits(b, j)
	for k := range a {
		a[k] -= b[k]
	}
	return rootMeanSquare(a) <= math.Sqrt(clients*2/3)
}
