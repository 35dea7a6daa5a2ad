package privacy

import (
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

// Three clients of ten move every value by a gap, and noise is left out. Round 0 rounds to nearest.
func TestSmallStepsAddUpIn16Bits(t *testing.T) {
	const rounds, values = 100, 50
	plan := planOf(Budget{Epsilon: 8, Clip: 0.1})
	for dtype, gap := range map[tensor.DType]float64{tensor.BFloat16: 0x1p-7, tensor.Float16: 0x1p-10} {
		for numbered, want := range []float64{0, 0.3 * rounds} {
			xs, model := slices.Repeat([]float64{1}, values), []tensor.Tensor{tensor.Zeros("w", dtype, []int{values})}
			model[0].WriteFloats(xs, 0)
			for round := 1; round <= rounds; round++ {
				for i := range xs {
					xs[i] += gap
				}
				l, local := must(NewLayout(model, Sum{Plan: plan, Round: numbered * round}, tenClients)), model[0].Clone()
				local.WriteFloats(xs, 0)
				each := must(l.FromClient([]tensor.Tensor{local}, nil))
				model = exactSum(l, each, each, each).Tensors
				xs = floatsOf(model[0])
			}
			if least, most := (slices.Min(xs)-1)/gap, (slices.Max(xs)-1)/gap; least < want-2 || most > want+min(want, 2) {
				t.Errorf("%v moved by %v to %v gaps, want %v", dtype, least, most, want)
			}
		}
	}
}
