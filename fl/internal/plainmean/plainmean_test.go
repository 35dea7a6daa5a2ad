package plainmean

import (
	"math"
	"math/big"
	"math/rand/v2"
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
