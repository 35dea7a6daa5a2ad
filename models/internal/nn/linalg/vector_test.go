package linalg

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

func normal(rng *rand.Rand, n int) []float32 {
	x := make([]float32, n)
	for i := range x {
		x[i] = float32(rng.NormFloat64())
	}
	return x
}

func TestPassesMatchTheirFormulas(t *testing.T) {
	passes := map[string]struct {
		run  func(dst, x, y []float32)
		want func(x, y float64) float64
	}{
		"Combine": {
			func(dst, x, y []float32) { Combine(dst, 0.5, x, -2, y, 3) },
			func(x, y float64) float64 { return 0.5*x - 2*y + 3 },
		},
		"Gate": {Gate, func(x, y float64) float64 { return x * max(0, math.Copysign(1, y)) }},
		"Sigmoid": {
			func(dst, x, _ []float32) { Sigmoid(dst, x) },
			func(x, _ float64) float64 { return 1 / (1 + math.Exp(-x)) },
		},
	}
	atEachLevel(t, func(t *testing.T, rng *rand.Rand) {
		for name, pass := range passes {
			for n := range 100 {
				x, y, dst := normal(rng, n), normal(rng, n), make([]float32, n+8)
				pass.run(dst[:n], x, y)
				for i := range n {
					if want := pass.want(float64(x[i]), float64(y[i])); !(math.Abs(float64(dst[i])-want) < 1e-6) {
						t.Fatalf("%s(%v, %v) = %v, want %v", name, x[i], y[i], dst[i], want)
					}
				}
				if !slices.Equal(dst[n:], make([]float32, 8)) {
					t.Fatalf("%s wrote past %d elements", name, n)
				}
			}
		}
	})
}

func TestSumsMatchTheirFormulas(t *testing.T) {
	atEachLevel(t, func(t *testing.T, rng *rand.Rand) {
		for n := range 200 {
			x, y := normal(rng, n), normal(rng, n)
			var sum, products float64
			for i := range x {
				sum += float64(x[i])
				products += float64(x[i]-1) * float64(y[i]+2)
			}
			if got := float64(Sum(x)); !(math.Abs(got-sum) < 1e-4) {
				t.Fatalf("Sum of %d is %v, want %v", n, got, sum)
			}
			if got := float64(Covary(x, 1, y, -2)); !(math.Abs(got-products) < 1e-3) {
				t.Fatalf("Covary of %d is %v, want %v", n, got, products)
			}
		}
	})
}

func TestTanhIsAccurateAtEveryMagnitude(t *testing.T) {
	x := []float32{0, float32(math.Inf(1)), float32(math.Inf(-1))}
	for v := float32(1e-30); v < 1e30; v *= 1.01 {
		x = append(x, v, -v)
	}
	atEachLevel(t, func(t *testing.T, _ *rand.Rand) {
		got := make([]float32, len(x))
		Tanh(got, x)
		for i := range x {
			if want := math.Tanh(float64(x[i])); !(math.Abs(float64(got[i])-want) <= 3e-7*math.Abs(want)) {
				t.Fatalf("tanh(%v) = %v, want %v", x[i], got[i], want)
			}
		}
	})
}

// A model that has diverged must not look healthy.
func TestActivationsKeepNaN(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *rand.Rand) {
		x := slices.Repeat([]float32{float32(math.NaN())}, 33)
		Tanh(x, x)
		Gate(x, x, x)
		if slices.ContainsFunc(x, func(v float32) bool { return !math.IsNaN(float64(v)) }) {
			t.Errorf("got %v", x)
		}
	})
}
