package pedersen

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// With -cpu 1, these times are processor times.

const modelSize, wideBound = 817872, 21474836

func gaussian(count int, most int32, sigma float64) []int32 {
	random := rand.New(rand.NewPCG(5, 5))
	values := make([]int32, count)
	for i := range values {
		values[i] = int32(min(max(random.NormFloat64()*sigma, -float64(most)), float64(most)))
	}
	return values
}

// The cases that differ only in sigma show how much the cache lets the time follow the values.
func BenchmarkCommit(b *testing.B) {
	tensors := []int{288, 32, 18432, 64, 737280, 256, 53248, 208, 8002, 62}
	for _, c := range []struct {
		name  string
		sizes []int
		most  int32
		width int
		sigma float64
	}{
		{"wide/typical", []int{modelSize}, wideBound, 32, wideBound / 1500},
		{"wide/zero", []int{modelSize}, wideBound, 32, 0},
		{"wide/full", []int{modelSize}, wideBound, 32, wideBound / 2},
		{"compact/typical", tensors, 44, 42, 10},
		{"compact/zero", tensors, 44, 42, 0},
		{"100", []int{100}, wideBound, 32, wideBound / 1500},
		{"20000", []int{20000}, wideBound, 32, wideBound / 1500},
	} {
		b.Run(c.name, func(b *testing.B) {
			values := gaussian(modelSize, c.most, c.sigma)
			generators(slices.Max(c.sizes)/(scalarBits/c.width) + 1)
			for b.Loop() {
				for _, size := range c.sizes {
					if _, err := Commit(values[:size], c.most, c.width, ScalarOf(1)); err != nil {
						b.Fatal(err)
					}
				}
			}
		})
	}
}

func BenchmarkOpener(b *testing.B) {
	sum := gaussian(modelSize, 1<<30, wideBound/150)
	total, err := Commit(sum, 1<<30, 32, ScalarOf(1))
	if err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		if opens, err := Opener(total, sum, 32); err != nil || !opens(ScalarOf(1)) {
			b.Fatal("the sum did not open:", err)
		}
	}
}

func BenchmarkCheck(b *testing.B) {
	c := Commitment(blind(ScalarOf(7)).Bytes())
	for b.Loop() {
		if err := c.Check(); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkDeriveBlock(b *testing.B) {
	for b.Loop() {
		deriveBlock(0)
	}
}

// A commitment's cost is close to this times its additions.
func BenchmarkAddNiels(b *testing.B) {
	p, n := identity, &generators(1)[0][0]
	for b.Loop() {
		p.addNiels(n, 1)
	}
}
