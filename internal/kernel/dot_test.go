package kernel

import (
	"math/big"
	"math/rand/v2"
	"testing"
)

func TestDotAgreesWithBigIntegers(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for _, p := range []Modulus{1<<26 - 5, 1<<32 - 5, 1<<48 - 59, 1<<50 - 27} {
		x, c, want := []int64{1<<62 - 1, 1 - 1<<62, 0, -1}, []uint64{}, new(big.Int)
		for range 200 {
			x = append(x, rng.Int64N(1<<62)-1<<61)
		}
		for _, each := range x {
			c = append(c, rng.Uint64N(uint64(p)))
			want.Add(want, new(big.Int).Mul(big.NewInt(each), new(big.Int).SetUint64(c[len(c)-1])))
		}
		if got := p.Dot(x, c); got != want.Mod(want, big.NewInt(int64(p))).Uint64() {
			t.Errorf("modulo %d: got %d, want %d", p, got, want)
		}
	}
}
