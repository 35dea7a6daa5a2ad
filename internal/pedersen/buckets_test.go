package pedersen

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"filippo.io/edwards25519"
)

// reference packs with math/big, and multiplies with the library. It takes digits of any size.
func reference(t *testing.T, values []int32, width int) *edwards25519.Point {
	t.Helper()
	var scalars []*edwards25519.Scalar
	var points []*edwards25519.Point
	for digits := range slices.Chunk(values, 252/width) {
		packed := new(big.Int)
		for _, v := range slices.Backward(digits) {
			packed.Lsh(packed, uint(width)).Add(packed, big.NewInt(int64(v)))
		}
		s, p := scalarOfBig(t, packed), hashToCurve(len(points))
		scalars, points = append(scalars, &s.n), append(points, p.MultByCofactor(p))
	}
	return edwards25519.NewIdentityPoint().VarTimeMultiScalarMult(scalars, points)
}

// draw returns values up to most, of which half are 0 or at the bound.
func draw(random *rand.Rand, count int, most int64) []int32 {
	values := make([]int32, count)
	for i := range values {
		values[i] = int32(random.Int64N(2*most+1) - most)
		if random.IntN(2) == 0 {
			values[i] = int32(most * (random.Int64N(3) - 1))
		}
	}
	return values
}

func TestCombineMatchesTheLibrary(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	check := func(count int, most int64, width int) {
		values := draw(random, count, most)
		got, err := combine(values, most, width)
		if err != nil || got.Equal(reference(t, values, width)) != 1 {
			t.Errorf("%d values up to %d in %d bits: wrong sum, or %v", count, most, width, err)
		}
	}
	for width := minWidth; width <= maxWidth; width++ {
		most := min(largestDigit(width), math.MaxInt32)
		check(1+random.IntN(2*scalarBits/width), most>>(width%2*random.IntN(min(width, 32))), width)
	}
	check(0, 5, 8)
	check(9, 0, 8)
	check(5*blockSize, 1000, 48)
	check(7*blockSize+1, 21474836, 32)
}

// Only long vectors are planned with large windows and grids, so here a short one is made to follow such plans.
func TestEveryShapeOfPassMatchesTheLibrary(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	for _, c := range []struct {
		most              int64
		width, size, axes int
	}{{1, 2, 2, 4}, {2, 32, 3, 3}, {44, 48, 7, 2}, {100, 40, 4, 2}, {100, 48, 3, 3}, {1 << 17, 48, 9, 1}} {
		values := draw(random, 12*(scalarBits/c.width)-1, c.most)
		passes := slices.Collect(slices.Chunk(cut(scalarBits/c.width, c.most, uint(c.size)), c.axes))
		got, err := follow(passes, values, c.width)
		if err != nil || got.Equal(reference(t, values, c.width)) != 1 {
			t.Errorf("%+v: wrong sum, or %v", c, err)
		}
	}
}

func TestPlansHoldEveryValue(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	for range 300 {
		most := max(1, min(int64(1)<<random.IntN(32)+random.Int64N(3)-1, math.MaxInt32))
		if random.IntN(2) == 0 {
			most = 1 + random.Int64N(most)
		}
		count := MaxValues >> random.IntN(21)
		passes := plan(count, most, 40)
		for _, p := range passes {
			if p.buckets() > min(maxBuckets, 16+count) {
				t.Fatalf("%d values up to %d take %d buckets", count, most, p.buckets())
			}
		}
		for _, v := range draw(random, 20, most) {
			rebuilt := make([]int64, min(count, scalarBits/40))
			for _, w := range slices.Concat(passes...) {
				if piece := w.of(v); piece < -w.half || piece > w.half {
					t.Fatalf("window %+v makes %d of %d", w, piece, v)
				}
				rebuilt[w.place] += w.of(v) << w.shift
			}
			if slices.Min(rebuilt) != int64(v) || slices.Max(rebuilt) != int64(v) {
				t.Fatalf("%d values up to %d: the pieces of %d add up to %d", count, most, v, rebuilt)
			}
		}
	}
}
