package kernel

import (
	"math/big"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/tuneinsight/lattigo/v5/ring"

	"github.com/nfsa-fl/nfsa/internal/cpu"
)

func TestInverseProductAgainstLattigo(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for _, width := range []int{24, 25, 26, 32, lazyBits, lazyBits + 1, 48, MaxModulusBits} {
		for n := minDegree; n <= maxDegree; n *= 2 {
			p := primeBelow(width)
			transform, err := NewTransform(n, p)
			if err != nil {
				t.Fatal(err)
			}
			other, err := ring.NewRing(n, []uint64{uint64(p)})
			if err != nil {
				t.Fatal(err)
			}
			// Constant rows make the unreduced sums as large as they get.
			rows := [][]uint64{residues(random, n, p), residues(random, n, p)}
			for _, c := range []uint64{0, 1, uint64(p) / 2, uint64(p) - 1, random.Uint64N(uint64(p))} {
				rows = append(rows, slices.Repeat([]uint64{c}, n))
			}
			if n < maxDegree/2 {
				rows = rows[:2]
			}
			for i, a := range rows {
				for _, b := range rows[i:min(i+2, len(rows))] {
					want, wantDiff, z, c := make([]uint64, n), make([]uint64, n), residues(random, n, min(p, 1<<32)), residues(random, 1, p)[0]
					other.SubRings[0].MulCoeffsBarrett(a, b, want)
					other.SubRings[0].INTT(want, want)
					for j, y := range want {
						wantDiff[j] = p.Mul(y+uint64(p)-z[j], c)
					}
					for level := cpu.Portable; level <= cpu.Best(); level++ {
						got, gotDiff, restore := slices.Clone(a), slices.Clone(a), cpu.Use(level)
						transform.InverseProduct(got, got, b)
						transform.InverseProductDiff(gotDiff, gotDiff, b, z, c)
						restore()
						if !slices.Equal(got, want) || !slices.Equal(gotDiff, wantDiff) {
							t.Fatalf("%v differs from lattigo at degree %d modulo %d", level, n, p)
						}
					}
				}
			}
		}
	}
}

func TestTransformOrderAndRoot(t *testing.T) {
	const n, p, generator = 64, Modulus(257), 3
	transform, err := NewTransform(n, p)
	if err != nil {
		t.Fatal(err)
	}
	power := func(x uint64, e int) uint64 {
		return new(big.Int).Exp(big.NewInt(int64(x)), big.NewInt(int64(e)), big.NewInt(int64(p))).Uint64()
	}
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		a, b, y := residues(random, n, p), residues(random, n, p), make([]uint64, n)
		transform.InverseProduct(y, a, b)
		for i := range n {
			x, value := power(power(generator, int(p-1)/(2*n)), 2*int(bits.Reverse8(uint8(i))>>2)+1), uint64(0)
			for _, c := range slices.Backward(y) {
				value = (value*x + c) % uint64(p)
			}
			if want := p.Mul(a[i], b[i]); value != want {
				t.Fatalf("the product at point %d is %d, want %d", i, value, want)
			}
		}
	})
}

func TestTransformRefused(t *testing.T) {
	for _, c := range []struct {
		n int
		p Modulus
	}{{32, 257}, {96, 193}, {256, 257}, {64, 129}, {64, 1}, {2 * maxDegree, 65537}} {
		if _, err := NewTransform(c.n, c.p); err == nil {
			t.Errorf("made a transform of degree %d modulo %d", c.n, c.p)
		}
	}
}
