package step

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

var floatTypes = []tensor.DType{tensor.Float16, tensor.BFloat16, tensor.Float32, tensor.Float64}

func of(d tensor.DType, values []float64) tensor.Tensor {
	t := tensor.Zeros("w", d, []int{len(values)})
	t.WriteFloats(values, 0)
	return t
}

func floats(t tensor.Tensor) []float64 {
	values := make([]float64, t.Len())
	t.ReadFloats(values, 0)
	return values
}

func plusEach(values []float64, change func(i int) float64) []float64 {
	values = slices.Clone(values)
	for i := range values {
		values[i] += change(i)
	}
	return values
}

func gaussian(n int, seed uint64) []float64 {
	random := rand.New(rand.NewPCG(seed, 0))
	return plusEach(make([]float64, n), func(int) float64 { return random.NormFloat64() })
}

// round also checks that a client, on either of its paths, gets the server's bytes.
func round(t *testing.T, old, next, carried tensor.Tensor) Rounded {
	t.Helper()
	r, ok := Round(old, next, carried)
	if !ok {
		t.Fatalf("%v was not rounded", old)
	}
	misaligned := old
	misaligned.Data = append(make([]byte, 1, 1+len(old.Data)), old.Data...)[1:]
	for _, client := range []tensor.Tensor{old.Clone(), misaligned} {
		if err := Add(client, r.Step); err != nil || !client.Equal(r.Tensor) {
			t.Fatalf("a client has other values of %v than the server (%v)", old, err)
		}
	}
	return r
}

func TestGaussianStepKeepsAllButAnEightiethOfItsEnergy(t *testing.T) {
	const n = 50_001
	change := gaussian(n, 1)
	r := round(t, of(tensor.Float32, make([]float64, n)), of(tensor.Float32, change), tensor.Tensor{})
	var squares float64
	for i, x := range floats(r.Tensor) {
		squares += (x - change[i]) * (x - change[i])
	}
	if size := float64(len(r.Step)) / (4 * n); squares/n > 0.0125 || size > 0.128 {
		t.Errorf("the squared error is %g, in %g of the size", squares/n, size)
	}
}

func TestCarriedErrorStaysBoundedAndLosesNothing(t *testing.T) {
	const n, rounds = 601, 60
	random := rand.New(rand.NewPCG(2, 0))
	for name, change := range map[string]func(i int) float64{
		"noise": func(int) float64 { return 2*random.Float64() - 1 },
		"a steady spike": func(i int) float64 {
			return []float64{0.001, 1}[min(1, 1/(1+i%block))]
		},
		"opposite peaks": func(i int) float64 { return float64(i%3 - 1) },
	} {
		for _, d := range floatTypes {
			model, exact, carried := of(d, make([]float64, n)), make([]float64, n), tensor.Tensor{}
			forgetful := model
			for range rounds {
				before := floats(model)
				next := of(d, plusEach(before, change))
				after := floats(next)
				exact = plusEach(exact, func(i int) float64 { return after[i] - before[i] })
				r := round(t, model, next, carried)
				model, carried = r.Tensor, r.Error
				forgetful = round(t, forgetful, of(d, plusEach(floats(forgetful), change)), tensor.Tensor{}).Tensor
			}
			bound := 1.0/13 + map[tensor.DType]float64{tensor.Float16: 1.0 / 32, tensor.BFloat16: 1.0 / 4}[d] // a unit in the last place at 60
			errs := floats(carried)
			for i, x := range floats(model) {
				if e := errs[i]; math.Abs(e) > bound || math.Abs(x+e-exact[i]) > 1e-4 {
					t.Fatalf("%s in %s: value %d is %g and carries %g, want %g", name, d, i, x, e, exact[i])
				}
			}
			if name == "a steady spike" && floats(forgetful)[1] != 0 {
				t.Errorf("in %s a small change gets past a spike even without the carried error", d)
			}
		}
	}
}

func TestValuesThatAreNotFiniteStayAndNoOthersBecomeSo(t *testing.T) {
	for _, d := range floatTypes {
		largest := min(d.Largest(), math.MaxFloat32)
		old := of(d, []float64{math.Inf(-1), math.NaN(), math.Inf(1), largest * 0.999, 0})
		old.Data[d.Size()] |= 1 // the NaN's payload
		next := of(d, []float64{math.NaN(), math.NaN(), math.Inf(1), largest, largest / 700})
		r := round(t, old, next, tensor.Tensor{})
		if got := floats(r.Tensor); !slices.Equal(r.Tensor.Data[:3*d.Size()], old.Data[:3*d.Size()]) || !finite(got[3]) || got[4] == 0 {
			t.Errorf("%s: got %v", d, got)
		}
		if errs := floats(r.Error); slices.ContainsFunc(errs, func(e float64) bool { return !finite(e) }) {
			t.Errorf("%s carries %v", d, errs)
		}
	}
	edge := of(tensor.Float32, []float64{-math.MaxFloat32})
	if err := Add(edge, []byte{0x00, 0x7b, 0}); err != nil || floats(edge)[0] != -math.MaxFloat32 {
		t.Errorf("a step beyond the largest value gave %v (%v)", floats(edge), err)
	}
}

func TestChangeBeyondAnyScaleIsNotRounded(t *testing.T) {
	for _, change := range []float64{1e-60, 1e60, math.Inf(1), math.NaN()} {
		for _, d := range []tensor.DType{tensor.Float32, tensor.Float64} {
			if _, ok := Round(of(d, []float64{0, 0}), of(d, []float64{0, change}), tensor.Tensor{}); ok {
				t.Errorf("a change of %g in %s was rounded", change, d)
			}
		}
	}
}

func BenchmarkStep(b *testing.B) {
	old, next := of(tensor.Float32, gaussian(817_872, 1)), of(tensor.Float32, gaussian(817_872, 2))
	r, _ := Round(old, next, tensor.Tensor{})
	b.Run("round", func(b *testing.B) {
		for b.Loop() {
			Round(old, next, r.Error)
		}
	})
	b.Run("add", func(b *testing.B) {
		for b.Loop() {
			_ = Add(old, r.Step)
		}
	})
}
