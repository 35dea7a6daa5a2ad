package plainmean

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func vector(values ...float64) []tensor.Tensor {
	return []tensor.Tensor{tensor.New("w", []int{len(values)}, values)}
}

func TestCancellingTermsLoseNothingInAnyOrder(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var terms []float64
	exact := new(big.Rat)
	for range 20 {
		large, small := 1e12*random.NormFloat64(), random.NormFloat64()
		terms = append(terms, large, small, -large)
		exact.Add(exact, new(big.Rat).SetFloat64(small))
	}
	total, _ := exact.Float64()
	want := vector(total / float64(len(terms)))[0]
	for range 50 {
		mean := New(vector(0))
		for _, i := range random.Perm(len(terms)) {
			mean.Add(vector(terms[i]), 1, nil)
		}
		if got, err := mean.Tensors(1); err != nil || !got[0].Equal(want) {
			t.Fatalf("got %x (%v), want %x", got[0].Data, err, want.Data)
		}
	}
}

func TestUnchangedValuesKeepTheirBits(t *testing.T) {
	global := vector(0.1, math.Inf(-1), math.Copysign(0, -1))
	mean := New(global)
	mean.Add(global, 3, nil)
	mean.Add(global, 7, nil)
	if got, err := mean.Tensors(1); err != nil || !got[0].Equal(global[0]) {
		t.Errorf("got %x (%v), want %x", got[0].Data, err, global[0].Data)
	}
}

func TestOverflowIsAnError(t *testing.T) {
	mean := New(vector(0))
	mean.Add(vector(math.MaxFloat64), 2, nil)
	if _, err := mean.Tensors(1); err == nil {
		t.Error("an infinite sum gave a mean")
	}
}

// One client of four moves every value by a gap. Round 0 rounds to nearest.
func TestSmallStepsAddUpIn16Bits(t *testing.T) {
	const rounds = 120
	for dtype, gap := range map[tensor.DType]float64{tensor.BFloat16: 0x1p-7, tensor.Float16: 0x1p-10} {
		for numbered, want := range []float64{0, rounds / 4} {
			xs, model := slices.Repeat([]float64{1}, 100), []tensor.Tensor{tensor.Zeros("w", dtype, []int{100})}
			model[0].WriteFloats(xs, 0)
			for round := 1; round <= rounds; round++ {
				for i := range xs {
					xs[i] += gap
				}
				mean, local := New(model), model[0].Clone()
				local.WriteFloats(xs, 0)
				mean.Add([]tensor.Tensor{local}, 1, nil)
				mean.Add(model, 3, nil)
				model, _ = mean.Tensors(numbered * round)
				model[0].ReadFloats(xs, 0)
			}
			if least, most := (slices.Min(xs)-1)/gap, (slices.Max(xs)-1)/gap; least < want-2 || most > want+min(want, 2) {
				t.Errorf("%v moved by %v to %v gaps, want %v", dtype, least, most, want)
			}
		}
	}
}
