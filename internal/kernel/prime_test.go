package kernel

import (
	"math/big"
	"math/rand/v2"
	"testing"

	"github.com/tuneinsight/lattigo/v5/ring"
)

func TestIsPrimeAgainstBigIntegers(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	// These are the least composites that fool the first one to eleven witnesses.
	numbers := []uint64{2047, 1373653, 25326001, 3215031751, 2152302898747, 3474749660383, 341550071728321, 3825123056546413051}
	for n := range uint64(2000) {
		numbers = append(numbers, n, random.Uint64()>>random.IntN(40)|1)
	}
	for _, n := range numbers {
		if got := IsPrime(n); got != new(big.Int).SetUint64(n).ProbablyPrime(0) {
			t.Errorf("IsPrime(%d) is %v", n, got)
		}
	}
}

// Released nodes take their roots from lattigo, so every prime of a ring must get the same.
func TestGeneratorAgainstLattigo(t *testing.T) {
	for width := 24; width <= MaxModulusBits; width++ {
		for p, found := uint64(primeBelow(width)), 0; found < 8; p -= 2 * maxDegree {
			if !IsPrime(p) {
				continue
			}
			found++
			want, _, err := ring.PrimitiveRoot(p, nil)
			if got := Modulus(p).generator(); err != nil || got != want {
				t.Errorf("the generator modulo %d is %d, want %d (%v)", p, got, want, err)
			}
		}
	}
}
