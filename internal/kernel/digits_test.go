package kernel

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestRescaleAtEveryStep(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *rand.Rand) {
		for _, p := range []Modulus{primeBelow(24), primeBelow(25), primeBelow(32)} {
			for d := uint64(2); d <= 1<<16; d *= 2 {
				var x []uint64
				for step := range d {
					x = append(x, (step*uint64(p)+d-1)/d, ((step+1)*uint64(p)-1)/d)
				}
				got := make([]uint64, len(x))
				p.Rescale(got, x, d)
				for i := range x {
					if want := x[i] * d / uint64(p); got[i] != want {
						t.Fatalf("floor(%d*%d/%d) = %d, want %d", x[i], d, p, got[i], want)
					}
				}
			}
		}
	})
}

func TestAddDigits(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		for range 1000 {
			p, n := primeBelow(33+random.IntN(18)), 1+random.IntN(40)
			limit, shift := random.Int32N(math.MaxInt32)>>random.IntN(31), random.IntN(p.Width()-31)
			values, before := make([]int32, n), residues(random, n, p)
			for i := range values {
				values[i] = []int32{limit, -limit, random.Int32N(limit + 1), -random.Int32N(limit + 1)}[random.IntN(4)]
			}
			got := slices.Clone(before)
			if !p.AddDigits(got, values, shift, limit) {
				t.Fatalf("refused %v at limit %d", values, limit)
			}
			for i, v := range values {
				if want := uint64(int64(before[i])+int64(v)<<shift+int64(p)) % uint64(p); got[i] != want {
					t.Fatalf("%d + %d<<%d modulo %d = %d, want %d", before[i], v, shift, p, got[i], want)
				}
			}
			minus := slices.Clone(before)
			if !p.SubFromDigits(minus, values, limit) {
				t.Fatalf("SubFromDigits refused %v at limit %d", values, limit)
			}
			for i, v := range values {
				if want := uint64(int64(v)-int64(before[i])+2*int64(p)) % uint64(p); minus[i] != want {
					t.Fatalf("%d - %d modulo %d = %d, want %d", v, before[i], p, minus[i], want)
				}
			}
			values[random.IntN(n)] = []int32{limit + 1, -limit - 1, math.MinInt32, math.MaxInt32}[random.IntN(4)]
			if p.AddDigits(got, values, shift, limit) || p.SubFromDigits(minus, values, limit) {
				t.Fatalf("accepted %v at limit %d", values, limit)
			}
		}
	})
}

func TestCarry(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		for shift := 1; shift <= 16; shift++ {
			a, b, got := residues(random, 203, 1<<(2*shift)), residues(random, 203, 1<<shift), make([]uint64, 203)
			Carry(got, a, b, shift)
			for i := range got {
				if want := math.Ceil(math.Ldexp(float64(a[i])-float64(b[i]), -shift)); float64(got[i]) != want {
					t.Fatalf("ceil((%d - %d) / 2^%d) = %d, want %v", a[i], b[i], shift, got[i], want)
				}
			}
		}
	})
}

func TestDigits(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		for range 300 {
			p, width, n := primeBelow(24+random.IntN(27)), 2+random.IntN(31), random.IntN(40)
			x, rest := residues(random, n, p), make([]int64, n)
			for i := range x {
				if rest[i] = int64(x[i]); 2*x[i] > uint64(p) {
					rest[i] -= int64(p)
				}
			}
			for shift := 0; shift+width <= MaxModulusBits; shift += width {
				got := append(make([]int32, n), 1)
				p.Digits(got[:n], x, shift, width)
				for i := range x {
					want := rest[i] << (64 - width) >> (64 - width)
					if rest[i] = (rest[i] - want) >> width; int64(got[i]) != want || got[n] != 1 {
						t.Fatalf("%d modulo %d: the %d bits at %d are %d, want %d", x[i], p, width, shift, got[i], want)
					}
				}
			}
		}
	})
}
