package plain

import (
	"fmt"
	"math/big"
	"testing"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
)

func TestInverseNTTInterpolates(t *testing.T) {
	const n = 16
	r := newRing(n, 180)
	values, coefficients := r.zero(), r.zero()
	values.Draw(paper.Seed{1})
	coefficients.Add(values)
	r.inverseNTT(coefficients.at)
	for i := range n {
		x, y := new(big.Int).Exp(r.w, big.NewInt(int64(2*reverse(i, n)+1)), r.q), new(big.Int)
		for j := n - 1; j >= 0; j-- {
			y.Mul(y, x).Add(y, &coefficients.at[j]).Mod(y, r.q)
		}
		if y.Cmp(&values.at[i]) != 0 {
			t.Errorf("value %d is %v, want %v", i, y, &values.at[i])
		}
		if x.Exp(x, big.NewInt(n), r.q).Add(x, one).Cmp(r.q) != 0 {
			t.Errorf("point %d is no root of X^n+1", i)
		}
	}
}

func TestThePrintedModuli(t *testing.T) {
	q := primeBelow(Printed.ModulusBits, 2*Printed.Degree)
	if q.BitLen() != 180 || !q.ProbablyPrime(20) || new(big.Int).Mod(q, big.NewInt(16384)).Int64() != 1 {
		t.Errorf("q is %v", q)
	}
	if got := fmt.Sprint(newCRT(32, 4).primes, newCRT(4, 3).primes); got != "[4294967311 4294967357 4294967371 4294967377] [17 19 23]" {
		t.Errorf("the moduli are %s", got)
	}
}

// In its table of plaintext sizes, the paper packs 32 values of 4 bits, and counts them as 128 bits.
func TestThePapersFourBitRowRoundsNothingAway(t *testing.T) {
	a := Arithmetic{Degree: 2, ModulusBits: Printed.ModulusBits}
	m, err := a.Mask(paper.MaskConfig{Length: 1, Bits: 4, Packing: 32, DeltaBits: 10})
	if err != nil || m.Noise() > 0 {
		t.Errorf("%v, %v", m, err)
	}
}
