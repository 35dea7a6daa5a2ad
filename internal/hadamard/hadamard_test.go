package hadamard

import (
	"crypto/aes"
	"crypto/cipher"
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/cpu"
)

var lengths = []int{256, 257, 700, 1023, 1024, 1025, 2047, 4096, 8*1024 + 5, 17 * 1024}

func signs() cipher.Stream {
	b, _ := aes.NewCipher(make([]byte, 16))
	return cipher.NewCTR(b, make([]byte, 16))
}

func gaussian[T Float](n int) []T {
	rng, x := rand.New(rand.NewPCG(1, uint64(n))), make([]T, n)
	for i := range x {
		x[i] = T(rng.NormFloat64())
	}
	return x
}

// byDefinition multiplies each block by the matrix whose entries are (-1)^popcount(i & j).
func byDefinition(x []float64) {
	rows, stream := 1024, signs()
	if len(x) < rows {
		rows = 256
	}
	turn := func(part []float64) {
		flips, columns, before := make([]byte, len(part)/8), len(part)/rows, slices.Clone(part)
		stream.XORKeyStream(flips, flips)
		for at := range part {
			part[at] = 0
			for j := range rows {
				from := j*columns + at%columns
				odd := bits.OnesCount(uint(at/columns&j)) + int(flips[from/8]>>(from%8))
				part[at] += float64(1-odd&1*2) * before[from]
			}
			part[at] /= math.Sqrt(float64(rows))
		}
	}
	columns := len(x) / rows
	if columns >= 8 && columns%2 == 0 {
		columns--
	}
	if turn(x[:columns*rows]); columns*rows < len(x) {
		turn(x[len(x)-min(columns, 7)*rows:])
	}
}

func TestRotationIsTheMatrixProduct(t *testing.T) {
	for _, n := range lengths[:len(lengths)-1] {
		got, want := gaussian[float64](n), gaussian[float64](n)
		Rotate(got, signs())
		byDefinition(want)
		if !slices.EqualFunc(got, want, func(a, b float64) bool { return math.Abs(a-b) < 1e-12 }) {
			t.Errorf("%d values: got %v..., want %v...", n, got[:3], want[:3])
		}
	}
}

func TestRestoreUndoesIt(t *testing.T) {
	for _, n := range lengths {
		x := gaussian[float32](n)
		Rotate(x, signs())
		Restore(x, signs())
		if !slices.EqualFunc(x, gaussian[float32](n), func(a, b float32) bool { return math.Abs(float64(a-b)) < 1e-5 }) {
			t.Errorf("%d values do not come back", n)
		}
	}
}

func TestNoRowOrColumnOfALayerStandsOut(t *testing.T) {
	const rows, columns = 1024, 64
	for name, hot := range map[string]func(i int) bool{
		"a column":       func(i int) bool { return i%columns == 3 },
		"the first rows": func(i int) bool { return i < 16*columns },
	} {
		x, squares := gaussian[float64](rows*columns), 0.0
		for i := range x {
			if hot(i) {
				x[i] *= 100
			}
			squares += x[i] * x[i]
		}
		// Of so many Gaussian values, one is beyond 6 deviations with a chance of 1e-4.
		if Rotate(x, signs()); max(slices.Max(x), -slices.Min(x)) > 6*math.Sqrt(squares/rows/columns) {
			t.Errorf("with %s far larger, the peak is %.1f deviations", name, slices.Max(x)/math.Sqrt(squares/rows/columns))
		}
	}
}

func TestKernelsGiveTheBitsOfTheirTwins(t *testing.T) {
	for _, n := range lengths {
		for _, turn := range []func([]float32, cipher.Stream){Rotate[float32], Restore[float32]} {
			fast, portable := gaussian[float32](n), gaussian[float32](n)
			turn(fast, signs())
			restore := cpu.Use(cpu.Portable)
			turn(portable, signs())
			restore()
			if !slices.Equal(fast, portable) {
				t.Errorf("%d values differ on %v", n, cpu.Active())
			}
		}
	}
}

func BenchmarkRotate(b *testing.B) {
	for _, n := range []int{817_872, 1 << 18, 11_000_000} {
		for _, level := range []cpu.Level{cpu.Portable, cpu.Best()} {
			b.Run(fmt.Sprint(n, "/", level), func(b *testing.B) {
				defer cpu.Use(level)()
				x := gaussian[float32](n)
				for b.Loop() {
					Rotate(x, signs())
				}
			})
		}
	}
}
