package quantize

import (
	"bytes"
	"crypto/subtle"
	"slices"

	"github.com/nfsa-fl/nfsa/tensor"
)

// mostLookalikes bounds the tensors that one is compared with.
const mostLookalikes = 8

// sharedNoise returns for each tensor how many spans back its rounding noise is taken from. That is 0,
// unless it is tied to an earlier one: alike in the model and in local. Noise of their own would pull
// the two apart, and shared noise only repeats the same integers.
func (l *Layout) sharedNoise(local []tensor.Tensor) []int {
	type look struct {
		dtype  tensor.DType
		size   int
		bound  float64
		prefix string
	}
	back, first := make([]int, len(l.entries)), map[look][]int{}
	for at, s := range l.spans {
		e := &l.entries[s.tensor]
		if s.from != 0 || e.value.digits != 1 || local[s.tensor].Absent() {
			continue
		}
		data := e.global.Data
		key := look{e.global.DType, len(data), e.bound, string(data[:min(len(data), twinPrefix)])}
		for _, earlier := range slices.Backward(first[key]) { // so that the first one counts
			if twin := l.spans[earlier].tensor; bytes.Equal(data, l.entries[twin].global.Data) {
				tied := subtle.ConstantTimeCompare(local[s.tensor].Data, local[twin].Data)
				back[s.tensor] = subtle.ConstantTimeSelect(tied, at-earlier, back[s.tensor])
			}
		}
		if len(first[key]) < mostLookalikes {
			first[key] = append(first[key], at)
		}
	}
	return back
}
