package quantize

import (
	"math/rand/v2"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func TestTiedWeightsStayTiedInNarrowSlots(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, guard := range []*[32]byte{nil, {1}} {
		model, ranges := []tensor.Tensor{}, Ranges{}
		for _, name := range []string{"alike but for one value", "embedding", "head"} {
			model, ranges[name] = append(model, tensor.Zeros(name, tensor.BFloat16, []int{spanValues + 100})), Range{Bound: 50}
		}
		updates := train(rng, model, []float64{0, 1, 0}, 1, 2, 3)
		for k, u := range updates {
			copy(u.Tensors[2].Data, u.Tensors[1].Data)
			copy(u.Tensors[0].Data[2:], u.Tensors[1].Data[2:])
			updates[k].Guard = guard
		}
		got := aggregate(t, model, Config{Limit: 5000, Narrow: true, Ranges: ranges, Round: 2}, updates...).Tensors
		if tied, apart := string(got[1].Data) == string(got[2].Data), string(got[0].Data[2:]) != string(got[2].Data[2:]); !tied || !apart {
			t.Errorf("the tied ones are equal: %v; noise of its own moves the other apart: %v", tied, apart)
		}
	}
}
