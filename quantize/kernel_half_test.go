package quantize

import (
	"bytes"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/x448/float16"

	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/tensor"
)

var halves = []tensor.DType{tensor.BFloat16, tensor.Float16}

// awkward16 returns n misaligned values: random ones of any size up to about 2, mixed with special bits.
func awkward16(rng *rand.Rand, n int, specials ...uint16) []byte {
	b := randomBytes(rng, 2*n)
	for i := range n {
		bits := half.Load(b, i) &^ 0x4000
		switch rng.IntN(4) {
		case 0:
			bits = bits&0x8000 | specials[rng.IntN(len(specials))]
		case 1:
			bits |= 0x3800
		}
		half.Store(b, i, bits)
	}
	return b
}

// asFloat32 converts without package half.
func asFloat32(dtype tensor.DType, data []byte) []byte {
	values := make([]float32, len(data)/2)
	for i := range values {
		if values[i] = math.Float32frombits(uint32(half.Load(data, i)) << 16); dtype == tensor.Float16 {
			values[i] = float16.Frombits(half.Load(data, i)).Float32()
		}
	}
	return tensor.New("", nil, values).Data
}

var (
	tame16 = []uint16{0, 1, 0x7f, 0x80, 0x3ff, 0x400}
	wild16 = append([]uint16{0x7bff, 0x7c00, 0x7c01, 0x7e00, 0x7f7f, 0x7f80, 0x7f81, 0x7fff}, tame16...)
)

func TestHalfEncodingMatchesItsTwinAndFloat32(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	for trial := range 1000 {
		n, dtype := trial/2%70+trial/990*2*batch, halves[trial%2]
		f, _ := half.Of(dtype)
		local, global, unruly := awkward16(rng, n, tame16...), awkward16(rng, n, tame16...), awkward16(rng, n, wild16...)
		for _, pair := range [][2][]byte{{local, global}, {local, unruly}, {unruly, global}, {unruly, unruly}} {
			got, twin := peak16(f, pair[0], pair[1]), peak16Portable(f, pair[0], pair[1])
			if want := peakPortable(asFloat32(dtype, pair[0]), asFloat32(dtype, pair[1])); got != want || twin != want {
				t.Fatalf("peak of %d %v: %#x and %#x, want %#x", n, dtype, got, twin, want)
			}
		}

		r := rounding{scale: []float64{1, 1e8 * rng.Float64()}[rng.IntN(2)], stochastic: rng.IntN(2) == 0, counter: rng.Uint32()}
		random := randomBytes(rng, 2*n)
		got, twin, want := make([]int32, n+1), make([]int32, n+1), make([]int32, n+1)
		for _, pair := range [][2][]byte{{unruly, unruly}, {local, global}} {
			encode16(f, got[:n], pair[0], pair[1], r)
			encode16Portable(f, twin[:n], pair[0], pair[1], r)
			encodePortable(want[:n], asFloat32(dtype, pair[0]), asFloat32(dtype, pair[1]), r)
			if !slices.Equal(got, want) || !slices.Equal(twin, want) {
				t.Fatalf("encoding %v with %+v: %v and %v, want %v", dtype, r, got, twin, want)
			}
			encodeSecret16(f, got[:n], pair[0], pair[1], random, r.scale)
			encodeSecret16Portable(f, twin[:n], pair[0], pair[1], random, r.scale)
			if !slices.Equal(got, twin) {
				t.Fatalf("encoding %v secretly by %g: %v, want %v", dtype, r.scale, got, twin)
			}
		}
	}
}

func TestHalfDecodingMatchesItsTwinAndFloat64(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 8))
	for trial := range 3000 {
		n, dtype := trial/2%70, halves[trial%2]
		f, _ := half.Of(dtype)
		global, sum := awkward16(rng, n, wild16...), make([]int32, n)
		for i := range sum {
			sum[i] = int32(rng.Uint32()) >> rng.IntN(33) << (16 * rng.IntN(2))
		}
		// Small whole weights give ties.
		weight, spread := float64(1+rng.IntN(50)), []int{40, 160}[rng.IntN(2)]
		step := math.Ldexp([]float64{weight, rng.Float64()}[rng.IntN(2)], rng.IntN(2*spread)-spread)

		got, twin := make([]byte, 2*n+1), make([]byte, 2*n+1)
		for _, d := range []half.Dither{half.Mean.In(2 + trial).From(rng.IntN(1 << 31)), {}} {
			decode16(f, got[:2*n], global, sum, step, weight, d)
			decode16Portable(f, twin[:2*n], global, sum, step, weight, d)
			if !bytes.Equal(got, twin) {
				t.Fatalf("decoding %v by %g/%g and %+v: %x, want %x", dtype, step, weight, d, got, twin)
			}
		}

		want := tensor.Tensor{DType: dtype, Data: slices.Clone(global)}
		for i, x := range floats(want) {
			if sum[i] != 0 && finite(x) {
				want.WriteFloats([]float64{clamp(x+float64(sum[i])*step/weight, dtype.Largest())}, i)
			}
		}
		if !bytes.Equal(got[:2*n], want.Data) {
			t.Fatalf("decoding %v by %g/%g to nearest: %x, want %x", dtype, step, weight, got, want.Data)
		}
	}
}
