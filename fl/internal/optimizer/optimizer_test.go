package optimizer

import (
	"crypto/sha256"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Package fedavg tests the rules against Flower's. These are about their last bits.

func stepped(t *testing.T, name string, first []float64) *[2]tensor.Tensor {
	recipe, err := NewRecipe(name)
	if err != nil {
		t.Fatal(err)
	}
	o, random := &Optimizer{Recipe: recipe}, rand.New(rand.NewPCG(1, 2))
	model := []tensor.Tensor{tensor.New("w", []int{len(first)}, first)}
	for round := 1; round <= 20; round++ {
		mean := make([]float64, len(first))
		model[0].ReadFloats(mean, 0)
		for i := range mean {
			mean[i] += math.Ldexp(float64(random.Int64N(1<<52)-1<<51), -58)
		}
		if model, err = o.Step(round, model, []tensor.Tensor{tensor.New("w", []int{len(mean)}, mean)}); err != nil {
			t.Fatal(err)
		}
	}
	return &[2]tensor.Tensor{model[0], o.state[len(o.state)-1]}
}

// The hashes are from amd64. make test-arm64 holds a processor that fuses to them.
func TestStepsHaveTheSameBitsEverywhere(t *testing.T) {
	for name, want := range map[string]string{
		"fedavgm":    "94fc4aa6bae10c20",
		"fedadam":    "ab82cdafc783a454",
		"fedyogi":    "a588c3d694dcf58c",
		"fedadagrad": "9b416052cf1d5dc0",
	} {
		first := make([]float64, 200)
		first[0], first[1] = math.Inf(-1), math.NaN()
		last := stepped(t, name, first)
		if got := fmt.Sprintf("%.8x", sha256.Sum256(append(last[0].Data, last[1].Data...))); got != want {
			t.Errorf("%s gives %s, want %s", name, got, want)
		}
	}
}

func TestValueThatIsNotFiniteStays(t *testing.T) {
	values := make([]float64, 2)
	if stepped(t, "fedadam", []float64{math.Inf(-1), 0})[0].ReadFloats(values, 0); !math.IsInf(values[0], -1) || values[1] == 0 {
		t.Errorf("the values are %v", values)
	}
}

// The mean lies a quarter of a gap ahead, and is dithered as a sum's is. The step is 0.4 of that.
func TestSmallStepsAddUpIn16Bits(t *testing.T) {
	const rounds, values = 200, 100
	recipe, err := NewRecipe("fedavgm", Setting{"server-learning-rate", 0.4}, Setting{"server-momentum", 0})
	if err != nil {
		t.Fatal(err)
	}
	for dtype, gap := range map[tensor.DType]float64{tensor.BFloat16: 0x1p-7, tensor.Float16: 0x1p-10} {
		f, _ := half.Of(dtype)
		// An optimizer that is told of round 1 each time rounds to nearest.
		for numbered, want := range map[bool]float64{false: 0, true: rounds * 0.25 * 0.4} {
			o, xs := &Optimizer{Recipe: recipe}, slices.Repeat([]float64{1}, values)
			model := []tensor.Tensor{tensor.Zeros("w", dtype, []int{values})}
			model[0].WriteFloats(xs, 0)
			for round := 2; round < 2+rounds; round++ {
				for i := range xs {
					xs[i] += gap / 4
				}
				mean := model[0].Clone()
				f.Write(mean.Data, mean.Data, xs, 0, half.Mean.In(round))
				if model, err = o.Step(map[bool]int{false: 1, true: round}[numbered], model, []tensor.Tensor{mean}); err != nil {
					t.Fatal(err)
				}
				model[0].ReadFloats(xs, 0)
			}
			if least, most := (slices.Min(xs)-1)/gap, (slices.Max(xs)-1)/gap; least < want-4 || most > want+min(want, 4) {
				t.Errorf("%v moved by %v to %v gaps, want %v", dtype, least, most, want)
			}
		}
	}
}

func TestStepBeyond16BitsIsAnInfForTheCallerToRefuse(t *testing.T) {
	recipe, err := NewRecipe("fedavgm", Setting{"server-learning-rate", 1e6})
	if err != nil {
		t.Fatal(err)
	}
	model, mean, xs := tensor.Zeros("w", tensor.Float16, []int{1}), tensor.Zeros("w", tensor.Float16, []int{1}), []float64{1}
	mean.WriteFloats(xs, 0)
	next, err := (&Optimizer{Recipe: recipe}).Step(2, []tensor.Tensor{model}, []tensor.Tensor{mean})
	if err != nil || next[0].ReadFloats(xs, 0) != 1 || !math.IsInf(xs[0], 1) {
		t.Errorf("got %v and the error %v", xs, err)
	}
}
