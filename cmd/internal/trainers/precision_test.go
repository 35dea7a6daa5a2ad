package trainers

import (
	"math"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestHeadroomLeavesTheMeanOfRealUpdatesPrecise(t *testing.T) {
	for _, clients := range []int{3, 30, 100} {
		if worst := worstError(t, must(digits()), nil, clients, 3); !(worst < 1e-6) {
			t.Errorf("with %d clients, the mean is off by %g", clients, worst)
		}
	}
}

// worstError trains at 32 bits, and returns the largest distance of a value from the mean in float64.
func worstError(t *testing.T, data *datasets.Dataset, config fl.Config, clients, rounds int) (worst float64) {
	model := must(Builtin(data.Schema, data.Shards[0]).(fl.Initializer).InitialParameters(t.Context(), fl.Task{Seed: 1, Config: config}))
	var ranges quantize.Ranges
	for round := range rounds {
		layout := must(quantize.NewLayout(model, quantize.Config{Limit: must(secagg.Limit(32, clients)), Ranges: ranges}))
		sum, want := make([]int32, layout.Len()), make([]float64, len(flat(model)))
		for i := range clients {
			shard := data.Shards[(round*clients+i)%len(data.Shards)]
			update := fit(t, Builtin(data.Schema, shard), fl.Task{Round: round + 1, Parameters: model, Config: config, Seed: uint64(i)})
			weight := float64(update.NumExamples)
			for j, x := range must(layout.Encode(nil, quantize.Update{Tensors: update.Parameters, Weight: weight})) {
				sum[j] += x
			}
			for j, x := range flat(update.Parameters) {
				want[j] += weight * x
			}
		}
		mean := must(layout.Decode(sum, nil))
		for j, x := range flat(mean.Tensors) {
			worst = max(worst, math.Abs(x-want[j]/mean.Weight))
		}
		model, ranges = mean.Tensors, mean.Ranges
	}
	return worst
}

func flat(model []tensor.Tensor) (values []float64) {
	for _, each := range model {
		if each.DType.IsFloat() {
			values = append(values, make([]float64, each.Len())...)
			each.ReadFloats(values[len(values)-each.Len():], 0)
		}
	}
	return values
}
