package optimizer

import (
	"crypto/sha256"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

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
