package step

import (
	"crypto/sha256"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

// Others repeat a server's rounding, and compare hashes. The inputs come from integers, by operations that are exact.
func TestRoundGivesTheSameBitsOnEveryProcessor(t *testing.T) {
	random, hash := rand.NewPCG(1, 2), sha256.New()
	for _, dtype := range []tensor.DType{tensor.Float16, tensor.BFloat16, tensor.Float32, tensor.Float64} {
		values := make([]float64, 2*block+7)
		values[1], values[2], values[block+5] = math.Inf(-1), math.Float64frombits(0xfffa<<48), dtype.Largest()
		r := Rounded{Tensor: tensor.Zeros("w", dtype, []int{len(values)})}
		r.Tensor.WriteFloats(values, 0)
		for round := range 4 {
			next := r.Tensor.Clone()
			next.ReadFloats(values, 0)
			for i := 3; i < len(values); i++ {
				values[i] += math.Ldexp(float64(int64(random.Uint64())>>11), -52-7*round)
			}
			next.WriteFloats(values, 0)
			var ok bool
			if r, ok = Round(r.Tensor, next, r.Error); !ok {
				t.Fatalf("%s: change %d was not rounded", dtype, round)
			}
			fmt.Fprintf(hash, "%x %x %x", r.Step, r.Tensor.Data, r.Error.Data)
		}
	}
	if got, want := fmt.Sprintf("%x", hash.Sum(nil)[:12]), "87d9b49694ad8c0266d88495"; got != want {
		t.Errorf("the hash is %s, want %s", got, want)
	}
}
