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
func (u unpacker) tie(m *Mean, outcomes []outcome, cohorts []cohort) {
	type change struct {
		cohort
		twin  int
		bound float64
	}
	first := map[change]int{}
	for _, s := range u.rotated {
		i, e := s.tensor, &u.entries[s.tensor]
		key := change{cohorts[i], e.twin, e.bound}
		if j, seen := first[key]; !seen {
			first[key] = i
		} else if bytes.Equal(e.global.Data, u.entries[j].global.Data) && u.differByRounding(i, j, key.clients) {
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
