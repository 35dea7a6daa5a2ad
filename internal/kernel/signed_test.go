package kernel

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestSignedAgainstDivision(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		for trial := range 540 {
			p, n := primeBelow(24+trial%27), 1+random.IntN(70)
			m, row, values := int64(p), residues(random, n, p), make([]int64, n)
			for i, magnitude := range residues(random, n, p) {
				values[i] = int64(magnitude) * (1 - 2*random.Int64N(2))
			}
			difference, centered := slices.Clone(row), make([]int64, n)
			if !p.SubFromSigned(difference, values) {
				t.Fatalf("refused %v modulo %d", values, p)
			}
			p.Center(centered, row)
			for i, x := range row {
				if want := (values[i] - int64(x) + 2*m) % m; int64(difference[i]) != want {
					t.Fatalf("%d - %d modulo %d gives %d, want %d", values[i], x, p, difference[i], want)
				}
				if want := (int64(x)+m/2)%m - m/2; centered[i] != want {
					t.Fatalf("%d modulo %d is centered as %d, want %d", x, p, centered[i], want)
				}
			}
			for _, bad := range []int64{m, -m, math.MaxInt64, math.MinInt64} {
				spoiled := slices.Clone(values)
				spoiled[random.IntN(n)] = bad
				if p.SubFromSigned(slices.Clone(row), spoiled) {
					t.Fatalf("accepted %d modulo %d", bad, p)
				}
			}
		}
	})
}
