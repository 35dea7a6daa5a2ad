package quantize

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/internal/stopwatch"
	"github.com/nfsa-fl/nfsa/tensor"
)

// awkward returns n misaligned float32 values: random ones, mixed with specials.
func awkward(rng *rand.Rand, n int, specials ...float64) []byte {
	b := []byte{0}
	for range n {
		x := rng.NormFloat64()
		if rng.IntN(4) == 0 {
			x = specials[rng.IntN(len(specials))]
		}
		b = binary.LittleEndian.AppendUint32(b, math.Float32bits(float32(x)))
	}
	return b[1:]
}

// randomBytes returns n misaligned ones.
func randomBytes(rng *rand.Rand, n int) []byte {
	b := make([]byte, n+1)
	for i := range b {
		b[i] = byte(rng.Uint32())
	}
	return b[1:]
}

func TestKernelsMatchTheirTwins(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	tame := []float64{0, math.Copysign(0, -1), 0.5, 1.5, -2.5, 1e-44}
	wild := append([]float64{math.MaxFloat32, -math.MaxFloat32, math.Inf(1), math.Inf(-1), math.NaN()}, tame...)
	for trial := range 2000 {
		n := trial % 70
		local, global, unruly := awkward(rng, n, tame...), awkward(rng, n, tame...), awkward(rng, n, wild...)
		for _, other := range [][]byte{global, unruly} {
			if got, want := peak32(local, other), peakPortable(local, other); got != want || peak32(other, other) != 0 {
				t.Fatalf("peak of %d values: %#x, want %#x", n, got, want)
			}
		}

		r := rounding{scale: []float64{1, 1e8 * rng.Float64()}[rng.IntN(2)], stochastic: rng.IntN(2) == 0, counter: rng.Uint32()}
		got, want := make([]int32, n+1), make([]int32, n+1)
		for _, pair := range [][2][]byte{{unruly, unruly}, {local, global}} {
			encode32(got[:n], pair[0], pair[1], r)
			encodePortable(want[:n], pair[0], pair[1], r)
			if !slices.Equal(got, want) {
				t.Fatalf("encoding with %+v: %v, want %v", r, got, want)
			}
		}

		random := randomBytes(rng, 4*n)
		for _, pair := range [][2][]byte{{unruly, unruly}, {local, global}} {
			encodeSecret32(got[:n], pair[0], pair[1], random, r.scale)
			encodeSecretPortable(want[:n], pair[0], pair[1], random, r.scale)
			if !slices.Equal(got, want) {
				t.Fatalf("encoding secretly by %g: %v, want %v", r.scale, got, want)
			}
		}

		factor := math.Exp2(float64(rng.IntN(320)-160)) * rng.Float64()
		gotBytes, wantBytes := make([]byte, 4*n+1), make([]byte, 4*n+1)
		decode32(gotBytes[:4*n], unruly, want[:n], factor)
		decodePortable(wantBytes[:4*n], unruly, want[:n], factor)
		if !bytes.Equal(gotBytes, wantBytes) {
			t.Fatalf("decoding by %g: %x, want %x", factor, gotBytes, wantBytes)
		}
	}
}

func TestFloat64KernelsMatchTheirTwins(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	floats := func(n int, specials ...float64) []float64 {
		xs := make([]float64, n)
		tensor.Tensor{DType: tensor.Float32, Data: awkward(rng, n, specials...)}.ReadFloats(xs, 0)
		return xs
	}
	same := func(a, b []float64) bool { return tensor.New("", nil, a).Equal(tensor.New("", nil, b)) }
	for trial := range 500 {
		n := trial % 40
		specials := []float64{0, math.Copysign(0, -1), 1, math.Inf(1), math.NaN()}[:3+trial%3]
		got, before := floats(n, specials...), floats(n, specials...)
		want := slices.Clone(got)
		if peak, wantPeak := subtract(got, before), subtractPortable(want, before); peak != wantPeak || !same(got, want) {
			t.Fatalf("subtracting: %v with peak %#x, want %v and %#x", got, peak, want, wantPeak)
		}

		got = floats(n, 0.5, 1.5, -2.5, math.Copysign(0, -1))
		want = slices.Clone(got)
		digits, wantDigits, scale := make([]int32, n+1), make([]int32, n+1), []float64{1, 1e8 * rng.Float64()}[rng.IntN(2)]
		peel(digits[:n], got, scale)
		peelPortable(wantDigits[:n], want, scale)
		if !slices.Equal(digits, wantDigits) || !same(got, want) {
			t.Fatalf("peeling by %g: %v and %v, want %v and %v", scale, digits, got, wantDigits, want)
		}
	}
}

func BenchmarkLayout(b *testing.B) {
	rng := rand.New(rand.NewPCG(1, 2))
	known := Ranges{"w": {Bound: 40}}
	for _, dtype := range []tensor.DType{tensor.Float32, tensor.BFloat16, tensor.Float16, tensor.Float64} {
		model := []tensor.Tensor{moved(rng, tensor.Zeros("w", dtype, []int{817_872}), 1)}
		u := train(rng, model, []float64{0.01}, 100)[0]
		b.Run(string(dtype)+"/peak", timed(func() { must(0, u.Check(model)) }))
		// Encoding includes the peak. 16-bit means are dithered in every round but the first.
		for _, bench := range []struct {
			name  string
			level cpu.Level
			guard *[32]byte
			Config
		}{
			{"nearest", cpu.Best(), nil, Config{Limit: limit32, Ranges: known, Round: 1}},
			{"stochastic", cpu.Best(), nil, Config{Limit: 327, Ranges: known, Round: 2}},
			{"secret", cpu.Best(), &[32]byte{1}, Config{Limit: 327, Ranges: known, Round: 2}},
			{"portable", cpu.Portable, nil, Config{Limit: limit32, Ranges: known, Round: 2}},
			{"first", cpu.Best(), nil, Config{Limit: limit32, Round: 1}},
		} {
			u.Guard = bench.guard
			l, name := must(NewLayout(model, bench.Config)), string(dtype)+"/"+bench.name
			vector := must(l.Encode(nil, u))
			restore := cpu.Use(bench.level)
			b.Run(name+"/encode", timed(func() { must(l.Encode(vector[:0], u)) }))
			if bench.guard == nil {
				b.Run(name+"/decode", timed(func() { must(l.Decode(vector, nil)) }))
			}
			restore()
		}
	}
}

// timed also reports the least CPU time of one call, which a busy machine disturbs least.
func timed(call func()) func(*testing.B) {
	return func(b *testing.B) {
		var best stopwatch.Milliseconds
		for b.Loop() {
			watch := stopwatch.CPU()
			call()
			best.KeepBest(watch.Elapsed())
		}
		b.ReportMetric(float64(best), "best-cpu-ms")
	}
}
