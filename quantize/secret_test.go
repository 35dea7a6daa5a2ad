package quantize

import (
	"math"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func TestGuardedRoundingIsFairAndNeverRepeats(t *testing.T) {
	const values, limit = 100_000, 1000
	for _, dtype := range []tensor.DType{tensor.Float32, tensor.Float64, tensor.BFloat16, tensor.Float16} {
		// With a bound of 1,000 a step is 1. Half of the changes are a quarter of one, and the others the bound.
		model, local := []tensor.Tensor{tensor.Zeros("w", dtype, []int{values})}, tensor.Zeros("w", dtype, []int{values})
		local.WriteFloats(slices.Repeat([]float64{0.25, -limit}, values/2), 0)
		layout, err := NewLayout(model, Config{Limit: limit, FixedRange: limit})
		if err != nil {
			t.Fatal(err)
		}
		encode := func(guard *[32]byte) []int32 {
			vector, err := layout.Encode(nil, Update{Tensors: []tensor.Tensor{local}, Weight: 1, Seed: 7, Guard: guard})
			if err != nil {
				t.Fatal(err)
			}
			return vector[len(vector)-values:]
		}
		if !slices.Equal(encode(nil), encode(nil)) {
			t.Fatal("without the guard, the seed should give the noise away")
		}

		first, second := encode(&[32]byte{1}), encode(&[32]byte{2})
		if slices.Equal(first[:spanValues], first[spanValues:][:spanValues]) {
			t.Error("two spans have the same noise")
		}
		var ones, shared float64
		for i := 0; i < values; i += 2 {
			if ones, shared = ones+float64(first[i]), shared+float64(first[i]*second[i]); first[i+1] != -limit {
				t.Fatalf("a change of a whole number of steps became %d", first[i+1])
			}
		}
		// Each margin is over ten standard deviations.
		if ones, shared = ones/(values/2), shared/(values/2); math.Abs(ones-0.25) > 0.02 || math.Abs(shared-0.0625) > 0.02 {
			t.Errorf("%v: %v of the values round up, and %v in both of two uploads: want 1/4 and 1/16", dtype, ones, shared)
		}
	}
}
