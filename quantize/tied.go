package quantize

import (
	"bytes"
	"crypto/subtle"

	"github.com/nfsa-fl/nfsa/tensor"
)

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
	back, first := make([]int, len(l.entries)), map[look]int{}
	for at, s := range l.spans {
		e := &l.entries[s.tensor]
		if s.from != 0 || e.value.digits != 1 || local[s.tensor].Absent() {
			continue
		}
		data := e.global.Data
		key := look{e.global.DType, len(data), e.bound, string(data[:min(len(data), twinPrefix)])}
		earlier, seen := first[key]
		if !seen {
			first[key] = at
		} else if twin := l.spans[earlier].tensor; bytes.Equal(data, l.entries[twin].global.Data) {
			back[s.tensor] = (at - earlier) * subtle.ConstantTimeCompare(local[s.tensor].Data, local[twin].Data)
		}
	}
	return back
}
