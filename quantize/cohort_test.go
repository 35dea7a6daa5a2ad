package quantize

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"math/big"
	"math/rand/v2"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

// limit32 is about what each of 100 clients may send in a 32-bit slot.
const limit32 = math.MaxInt32 / 100

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// aggregate runs a round in the clear. The layout and the ranges pass through their formats, and
// every integer is held against the limit.
func aggregate(t *testing.T, model []tensor.Tensor, c Config, updates ...Update) Mean {
	t.Helper()
	server := must(NewLayout(model, c))
	client := must(ParseLayout(server.Bytes(), model))
	sum, vector := make([]int32, server.Len()), make([]int32, server.Len())
	var names MetricNames
	for _, u := range updates {
		for i := range vector {
			vector[i] = math.MaxInt32 // what an earlier round left behind
		}
		for i, x := range must(client.Encode(vector[:0], u)) {
			if x < -c.Limit || x > c.Limit {
				t.Fatalf("slot %d holds %d, beyond the limit %d", i, x, c.Limit)
			}
			sum[i] += x
		}
		names.Add(u.MetricNames())
	}
	mean := must(server.Decode(sum, &names))
	var stored Ranges
	if err := json.Unmarshal(must(json.Marshal(mean.Ranges)), &stored); err != nil || !maps.Equal(stored, mean.Ranges) {
		t.Fatalf("ranges %v came back from JSON as %v, %v", mean.Ranges, stored, err)
	}
	return mean
}

func fill(name string, dtype tensor.DType, values ...float64) tensor.Tensor {
	t := tensor.Zeros(name, dtype, []int{len(values)})
	t.WriteFloats(values, 0)
	return t
}

func floats(t tensor.Tensor) []float64 {
	values := make([]float64, t.Len())
	t.ReadFloats(values, 0)
	return values
}

// moved returns t with each value moved by up to size either way.
func moved(rng *rand.Rand, t tensor.Tensor, size float64) tensor.Tensor {
	values := floats(t)
	for i := range values {
		values[i] += size * (2*rng.Float64() - 1)
	}
	t = t.Clone()
	t.WriteFloats(values, 0)
	return t
}

// train returns one update for each weight, in which tensor i has moved by up to sizes[i].
func train(rng *rand.Rand, model []tensor.Tensor, sizes []float64, weights ...float64) []Update {
	updates := make([]Update, len(weights))
	for k, weight := range weights {
		updates[k] = Update{Weight: weight, Seed: rng.Uint64()}
		for i, t := range model {
			updates[k].Tensors = append(updates[k].Tensors, moved(rng, t, sizes[i]))
		}
	}
	return updates
}

// exactMean returns the weighted mean of the updates' tensor i, by math/big.
func exactMean(updates []Update, i int) []float64 {
	number := func(x float64) *big.Float { return new(big.Float).SetPrec(1024).SetFloat64(x) }
	total, sums := number(0), make([]*big.Float, updates[0].Tensors[i].Len())
	for j := range sums {
		sums[j] = number(0)
	}
	for _, u := range updates {
		weight, term := number(u.Weight), number(0)
		total.Add(total, weight)
		for j, x := range floats(u.Tensors[i]) {
			sums[j].Add(sums[j], term.Mul(term.SetFloat64(x), weight))
		}
	}
	mean := make([]float64, len(sums))
	for j, sum := range sums {
		mean[j], _ = sum.Quo(sum, total).Float64()
	}
	return mean
}

// near reports the first value of got that misses want by more than tolerance, plus the rounding
// of got's own type.
func near(got tensor.Tensor, want []float64, tolerance float64) error {
	epsilon := map[tensor.DType]float64{tensor.Float16: 0x1p-11, tensor.BFloat16: 0x1p-8, tensor.Float32: 0x1p-24, tensor.Float64: 0x1p-52}
	for j, x := range floats(got) {
		if allowed := tolerance + epsilon[got.DType]*math.Abs(want[j]); !(math.Abs(x-want[j]) <= allowed) {
			return fmt.Errorf("%v[%d] is %g, want %g within %g", got, j, x, want[j], allowed)
		}
	}
	return nil
}

// checkMean requires the exact mean of each tensor to within precision * sizes[i], at full weights.
func checkMean(t *testing.T, mean Mean, updates []Update, sizes []float64, precision float64) {
	t.Helper()
	checkMeanBy(t, exactMean, mean, updates, sizes, precision)
}

func checkMeanBy(t *testing.T, reference func([]Update, int) []float64, mean Mean, updates []Update, sizes []float64, precision float64) {
	t.Helper()
	if mean.Limited != 0 || len(mean.Coarse) != 0 {
		t.Fatalf("%d clients were limited, and tensors %q coarse", mean.Limited, mean.Coarse)
	}
	for i, got := range mean.Tensors {
		if err := near(got, reference(updates, i), precision*sizes[i]); err != nil {
			t.Fatal(err)
		}
	}
}
