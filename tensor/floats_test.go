package tensor_test

import (
	"math"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func floats(t tensor.Tensor) []float64 {
	values := make([]float64, t.Len())
	t.ReadFloats(values, 0)
	return values
}

func stored(dtype tensor.DType, values ...float64) []float64 {
	t := tensor.Zeros("t", dtype, []int{len(values)})
	t.WriteFloats(values, 0)
	return floats(t)
}

// A value just beside the midpoint of two neighbours is where rounding through float32 goes wrong.
func TestEvery16BitFloatRoundsOnceToNearestEven(t *testing.T) {
	patterns := make([]uint16, 1<<15)
	for i := range patterns {
		patterns[i] = uint16(i)
	}
	for _, dtype := range []tensor.DType{tensor.Float16, tensor.BFloat16} {
		all := tensor.New("all", []int{len(patterns)}, patterns)
		all.DType = dtype
		values := floats(all)
		for i := 0; !math.IsInf(values[i], 1); i++ {
			low, high := values[i], values[i+1]
			mid := (low + high) / 2
			if math.IsInf(high, 1) {
				mid = low + (low-values[i-1])/2
			}
			even := values[i+i%2]
			got := stored(dtype, low, math.Nextafter(mid, 0), mid, math.Nextafter(mid, high), -mid)
			if want := []float64{low, low, even, high, -even}; !slices.Equal(got, want) {
				t.Fatalf("%s around %g: got %v, want %v", dtype, mid, got, want)
			}
		}
		got := stored(dtype, 1e300, math.Inf(-1), 1e-300, math.NaN())
		if !slices.Equal(got[:3], []float64{math.Inf(1), math.Inf(-1), 0}) || !math.IsNaN(got[3]) {
			t.Errorf("%s at the extremes: %v", dtype, got)
		}
	}
}

func TestIntegersRoundAndSaturate(t *testing.T) {
	for dtype, limits := range map[tensor.DType][2]float64{
		tensor.Int8: {-128, 127}, tensor.Int16: {-32768, 32767},
		tensor.Int32: {math.MinInt32, math.MaxInt32}, tensor.Int64: {math.MinInt64, math.MaxInt64},
		tensor.Uint8: {0, 255}, tensor.Uint16: {0, 65535},
		tensor.Uint32: {0, math.MaxUint32}, tensor.Uint64: {0, math.MaxUint64},
	} {
		got := stored(dtype, 0.5, 1.5, 2.5, 2.51, math.NaN(), -1e30, limits[1]+0.5, math.Inf(1))
		if want := []float64{0, 2, 2, 3, 0, limits[0], limits[1], limits[1]}; !slices.Equal(got, want) {
			t.Errorf("%s: got %v, want %v", dtype, got, want)
		}
	}
	if got := stored(tensor.Bool, -3, 0.49, 0.5, 7, math.NaN()); !slices.Equal(got, []float64{0, 0, 1, 1, 0}) {
		t.Errorf("bool: %v", got)
	}
}

func TestFloatsStopAtEitherEnd(t *testing.T) {
	for _, dtype := range dtypes {
		w := tensor.Zeros("w", dtype, []int{8})
		w.Data = w.Data[1:][:7*dtype.Size()] // misaligned
		ones := []float64{1, 1, 1}
		counts := []int{w.WriteFloats(ones, 5), w.WriteFloats(ones[:1], 1), w.WriteFloats(ones, 7), w.WriteFloats(ones, -1), w.WriteFloats(nil, 0)}
		if got := floats(w); !slices.Equal(counts, []int{2, 1, 0, 0, 0}) || !slices.Equal(got, []float64{0, 1, 0, 0, 0, 1, 1}) {
			t.Errorf("%s: wrote %v, holds %v", dtype, counts, got)
		}
		dst := []float64{9, 9, 9, 9}
		if n := w.ReadFloats(dst, 4); n != 3 || !slices.Equal(dst, []float64{0, 1, 1, 9}) {
			t.Errorf("%s: read %d: %v", dtype, n, dst)
		}
	}
	if n := (tensor.Tensor{DType: "complex64", Data: make([]byte, 8)}).ReadFloats(make([]float64, 1), 0); n != 0 {
		t.Errorf("read %d values of an unknown type", n)
	}
}

func BenchmarkFloat32(b *testing.B) {
	w, values := tensor.Zeros("w", tensor.Float32, []int{4096}), make([]float64, 4096)
	for name, convert := range map[string]func([]float64, int) int{"read": w.ReadFloats, "write": w.WriteFloats} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(w.Data)))
			for b.Loop() {
				convert(values, 0)
			}
		})
	}
}
