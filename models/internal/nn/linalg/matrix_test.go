package linalg

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/cpu"
)

func atEachLevel(t *testing.T, test func(t *testing.T, rng *rand.Rand)) {
	for level := cpu.Portable; level <= cpu.Best(); level++ {
		t.Run(level.String(), func(t *testing.T) {
			defer cpu.Use(level)()
			test(t, rand.New(rand.NewPCG(1, 2)))
		})
	}
}

// integers returns a matrix of small whole numbers, whose products are exact in any order. Its
// rows have gaps between them, and are in no order if scattered.
func integers(rng *rand.Rand, rows, cols int, scattered bool) Matrix {
	m := Matrix{Rows: rows, Cols: cols, Stride: cols + rng.IntN(3)}
	m.Data = make([]float32, rows*m.Stride+17)
	for i := range m.Data {
		m.Data[i] = float32(rng.IntN(17) - 8)
	}
	if scattered {
		for range rows {
			m.Starts = append(m.Starts, rng.Int32N(int32(len(m.Data)-cols+1)))
		}
	}
	return m
}

// vectors returns n vectors of a length, and a matrix that has them as its rows, or as its columns.
func vectors(rng *rand.Rand, n, length int, asColumns, scattered bool) (Matrix, [][]float32) {
	all := make([][]float32, n)
	if !asColumns {
		m := integers(rng, n, length, scattered)
		for i := range all {
			all[i] = m.Row(i)
		}
		return m, all
	}
	m := integers(rng, length, n, scattered)
	for l := range length {
		for i, v := range m.Row(l) {
			all[i] = append(all[i], v)
		}
	}
	return m, all
}

func TestProductsAreExactAndTouchNothingElse(t *testing.T) {
	products := []struct {
		name                        string
		run                         func(c, a, b Matrix)
		transposeA, transposeB, add bool
	}{
		{"Mul", Mul, false, false, false},
		{"AddMul", AddMul, false, false, true},
		{"TMul", TMul, true, false, false},
		{"AddMulT", AddMulT, false, true, true},
	}
	atEachLevel(t, func(t *testing.T, rng *rand.Rand) {
		for trial := range 300 {
			size := [3]int{1 + rng.IntN(20), 1 + rng.IntN(70), 1 + rng.IntN(40)}
			if trial%10 == 0 {
				size[trial%3] += 600 // past every block size
			}
			m, n, k := size[0], size[1], size[2]
			p := products[rng.IntN(len(products))]
			a, left := vectors(rng, m, k, p.transposeA, false)
			b, right := vectors(rng, n, k, !p.transposeB, rng.IntN(2) == 0)
			c := integers(rng, m, n, false)
			want := slices.Clone(c.Data)
			for i := range m {
				for j := range n {
					sum, column := float32(0), right[j]
					if p.add {
						sum = want[i*c.Stride+j]
					}
					for l, v := range left[i] {
						sum += v * column[l]
					}
					want[i*c.Stride+j] = sum
				}
			}
			if p.run(c, a, b); !slices.Equal(c.Data, want) {
				t.Fatalf("%s is wrong for m=%d n=%d k=%d", p.name, m, n, k)
			}
		}
	})
}

func TestMulIgnoresWhatTheResultHeld(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *rand.Rand) {
		c := Dense([]float32{float32(math.NaN())}, 1, 1)
		if Mul(c, Dense([]float32{2}, 1, 1), Dense([]float32{3}, 1, 1)); c.Data[0] != 6 {
			t.Errorf("2·3 = %v", c.Data[0])
		}
	})
}

func TestOperandsOutOfBoundsNeverReachAKernel(t *testing.T) {
	square := Dense(make([]float32, 4), 2, 2)
	for name, b := range map[string]Matrix{
		"short data":     {Data: make([]float32, 3), Rows: 2, Cols: 2, Stride: 2},
		"late start":     {Data: square.Data, Rows: 2, Cols: 2, Starts: []int32{0, 3}},
		"negative start": {Data: square.Data, Rows: 2, Cols: 2, Starts: []int32{-1, 0}},
		"other shape":    Dense(square.Data, 1, 2),
	} {
		t.Run(name, func(t *testing.T) {
			defer func() {
				if recover() == nil {
					t.Error("accepted")
				}
			}()
			Mul(square, square, b)
		})
	}
}

func TestTranspose(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	src, dst := integers(rng, 19, 37, false), integers(rng, 37, 19, false)
	Transpose(dst, src)
	for i := range src.Rows {
		for j, want := range src.Row(i) {
			if got := dst.Row(j)[i]; got != want {
				t.Fatalf("element %d,%d is %v, want %v", j, i, got, want)
			}
		}
	}
}
