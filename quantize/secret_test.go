package quantize

import (
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/keystream"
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

func TestEachValueTakesItsOwnBytesOfTheKeyStream(t *testing.T) {
	const values, scale = 5003, 100
	rng, key := rand.New(rand.NewPCG(1, 2)), &[32]byte{1}
	random := make([]byte, 4*values)
	keystream.New(key, 3).XORKeyStream(random, random)
	for _, dtype := range []tensor.DType{tensor.Float32, tensor.Float64, tensor.BFloat16, tensor.Float16} {
		e := entry{global: tensor.Zeros("w", dtype, []int{values}), value: window{digits: 1}}
		local, got := moved(rng, e.global, 1), make([]int32, values)
		e.roundSecretly(got, local, e.global, scale, keystream.New(key, 3))
		for i, change := range floats(local) {
			noise := (float64(int32(binary.LittleEndian.Uint32(random[4*i:]))>>8) + 0.5) / (1 << 24)
			if dtype.Size() == 2 {
				noise = (float64(int16(binary.LittleEndian.Uint16(random[2*i:]))) + 0.5) / (1 << 16)
			}
			if want := math.RoundToEven(float64(change*scale) + noise); float64(got[i]) != want {
				t.Fatalf("%v: value %d is %d, want %v", dtype, i, got[i], want)
			}
		}
	}
}
