package quantize

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

const narrowPrime = 67_043_329 // of 26 bits: the weakest checksums

func narrow(int) uint64 { return narrowPrime }

func matrices(shapes ...[]int) (model []tensor.Tensor) {
	for i, shape := range shapes {
		model = append(model, tensor.Zeros(string(rune('a'+i)), tensor.Float32, shape))
	}
	return model
}

func compactLayout(model []tensor.Tensor, bound float64) *Layout {
	c := Config{Limit: 1000, Ranges: Ranges{}, Compact: &Compact{Bits: 8, Digits: 3, Crowd: 2, Seed: 7}, Expected: []string{"loss"}}
	for _, t := range model {
		c.Ranges[t.Name] = Range{Bound: bound, Rotated: true}
	}
	return must(NewLayout(model, c))
}

func filledBy(model []tensor.Tensor, value func(i int) float64) (filled []tensor.Tensor) {
	for _, t := range model {
		values, t := make([]float64, t.Len()), t.Clone()
		for i := range values {
			values[i] = value(i)
		}
		t.WriteFloats(values, 0)
		filled = append(filled, t)
	}
	return filled
}

// addResidues returns the centred sum of the updates' residues, and their names.
func addResidues(l *Layout, updates ...Update) (sum []int64, names *MetricNames) {
	sum, names = make([]int64, l.Len()), new(MetricNames)
	for _, u := range updates {
		for i, x := range must(l.EncodeResidues(nil, u, narrow)) {
			sum[i] = (sum[i]+x+2*narrowPrime+narrowPrime/2)%narrowPrime - narrowPrime/2
		}
		names.Add(nil)
	}
	return sum, names
}

// The answers are those of testdata/compact_v4.py, which follows the specification in NumPy.
func TestVersion4(t *testing.T) {
	var want struct {
		Layout, SHA256 string
		Residues       int
		First          []int64
	}
	if err := json.Unmarshal(must(os.ReadFile("testdata/compact-v4.json")), &want); err != nil {
		t.Fatal(err)
	}
	model := matrices([]int{20, 15}, []int{50, 70}, []int{128, 80})
	if got := hex.EncodeToString(compactLayout(model, 24).Bytes()); got != want.Layout {
		t.Errorf("layout %s, want %s", got, want.Layout)
	}
	l := must(ParseLayout(must(hex.DecodeString(want.Layout)), model))
	u := Update{Tensors: filledBy(model, func(i int) float64 { return float64(i*37%101-50) / 64 }), Weight: 3, Seed: 9}
	got := must(l.EncodeResidues([]int64{-1}, u, narrow))[1+l.head:]
	if sum := sha256.Sum256(tensor.New("", nil, got).Data); len(got) != want.Residues || hex.EncodeToString(sum[:]) != want.SHA256 {
		t.Errorf("%d residues from %v, want %d from %v", len(got), got[:6], want.Residues, want.First)
	}
}

func TestEveryWrapIsCaught(t *testing.T) {
	model, rng := matrices([]int{40, 40}), rand.New(rand.NewPCG(1, 2))
	var wraps, fits int
	for trial := range 300 {
		// Four clients' peaks are about an eighth to a half of the bound each.
		l, size := compactLayout(model, 1), 0.035+0.07*rng.Float64()
		u := Update{Tensors: filledBy(model, func(int) float64 { return size * rng.NormFloat64() }), Weight: 1, Seed: uint64(trial)}
		own, sum := make([]float32, 1600), make([]float32, 1600)
		alone, _ := addResidues(l, u)
		unpacker{l, alone, narrow, l.compact.factors()}.digits(own, 0)
		together, names := addResidues(l, u, u, u, u)
		unpacker{l, together, narrow, l.compact.factors()}.digits(sum, 0)

		// Without the checksum, these digits would be taken for the sum.
		wrong := !slices.EqualFunc(sum, own, func(sum, own float32) bool { return sum == 4*own })
		mean := must(l.DecodeResidues(together, names, narrow))
		if wrong != slices.Contains(mean.Wrapped, "a") || wrong != mean.Tensors[0].Equal(model[0]) {
			t.Fatalf("trial %d: the digits are wrong: %v, and the mean has %q as wrapped", trial, wrong, mean.Wrapped)
		}
		if wrong {
			wraps++
		} else {
			fits++
		}
	}
	if wraps < 50 || fits < 50 {
		t.Errorf("%d sums wrapped and %d did not: too few to tell", wraps, fits)
	}
}

func TestRoundingKeepsChangesFarBelowAStep(t *testing.T) {
	model := matrices([]int{100, 100})
	l, want := compactLayout(model, 127), filledBy(model, func(i int) float64 { return 0.05 * math.Sin(float64(i*i)) })
	for _, guarded := range []bool{false, true} {
		var updates []Update
		for i := range 400 {
			u := Update{Tensors: want, Weight: 1, Seed: uint64(i)}
			if guarded {
				u.Seed, u.Guard = 0, &[32]byte{byte(i), byte(i >> 8)}
			}
			updates = append(updates, u)
		}
		sum, names := addResidues(l, updates...)
		got, change := must(tensor.Values[float32](must(l.DecodeResidues(sum, names, narrow)).Tensors[0])), must(tensor.Values[float32](want[0]))
		var along, whole float64
		for i, x := range change {
			along, whole = along+float64(x*got[i]), whole+float64(x*x)
		}
		// The noise is a quarter of the change, so 1% is four deviations of its part along it.
		if math.Abs(along/whole-1) > 0.01 {
			t.Errorf("guarded %v: the mean has %.4f of the change", guarded, along/whole)
		}
	}
}

func TestRotatedTensorsKeepTheRulesOfTheOthers(t *testing.T) {
	model := matrices([]int{16, 16}, []int{16, 16})
	model[0].WriteFloats([]float64{math.Inf(-1)}, 5) // as in an attention mask
	l := compactLayout(model, 20)
	moved := filledBy(model, func(int) float64 { return 1 })
	moved[0].WriteFloats([]float64{math.Inf(-1)}, 5)

	sum, names := addResidues(l, Update{Tensors: moved, Weight: 1}, Update{Tensors: moved[:1], Weight: 1, Seed: 1})
	mean := must(l.DecodeResidues(sum, names, narrow))
	a, b := must(tensor.Values[float32](mean.Tensors[0])), must(tensor.Values[float32](mean.Tensors[1]))
	if !math.IsInf(float64(a[5]), -1) || slices.Min(b) < 0.7 || slices.Max(b) > 1.3 || !slices.Equal(mean.PartialTensors, []string{"b"}) {
		t.Errorf("the mask is %g, the tensor of one client runs from %g to %g, and %q are partial", a[5], slices.Min(b), slices.Max(b), mean.PartialTensors)
	}

	moved[1].WriteFloats([]float64{math.NaN()}, 9)
	if _, err := l.EncodeResidues(nil, Update{Tensors: moved, Weight: 1}, narrow); err == nil || !strings.Contains(err.Error(), `"b" holds a NaN`) {
		t.Errorf("got %v", err)
	}
	if _, err := l.Encode(nil, Update{Tensors: model, Weight: 1}); err == nil {
		t.Error("a layout of residues gave integers")
	}
}

func TestCompactKernelsMatchTheirTwins(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	factors := (&Compact{}).factors()
	for trial := range 500 {
		n := []int{trial % 70, rowLen}[trial/490]
		local, global := awkward(rng, n, 0, 1e-44, 0.5, math.Inf(1), math.NaN()), awkward(rng, n, 0, 0.5, math.Inf(1))
		got, want := make([]float32, n), make([]float32, n)
		subtract32(got, local, global)
		subtract32Portable(want, local, global)
		if !tensor.New("", nil, got).Equal(tensor.New("", nil, want)) || largest(got) != largestPortable(want) {
			t.Fatalf("the changes are %v, want %v", got, want)
		}

		subtract32(got, awkward(rng, n, 0, 0.5, -1.5, 1e-44), make([]byte, 4*n))
		r := row{root: []float32{1, 700 * rng.Float32()}[trial%2], shift: rng.IntN(37), factors: factors}
		dither, fast, portable := awkward(rng, n, 0), slices.Repeat([]int64{-5}, n), slices.Repeat([]int64{-5}, n)
		if r.pack(fast, got, dither) != r.packPortable(portable, got, dither, 0) || !slices.Equal(fast, portable) {
			t.Fatalf("the residues are %v, want %v", fast, portable)
		}
	}
}

// Whatever lean layout is accepted encodes back to its bytes, and keeps a client within its residues.
func FuzzParseLeanLayout(f *testing.F) {
	model := append(matrices([]int{16, 17}, []int{100}), tensor.Zeros("n", tensor.Int8, []int{64}))
	u := Update{Tensors: filledBy(model, func(i int) float64 { return 1e30 * math.Sin(float64(i)) }), Weight: 1e12}
	f.Add(compactLayout(model, minBound).Bytes())
	f.Add(compactLayout(model, 1e40).Bytes())
	quiet := Range{Bound: 1, Quiet: patience}
	f.Add(must(NewLayout(model, Config{Limit: 1, Freeze: true, Only: []string{"b", "n"}, Ranges: Ranges{"b": quiet, "n": quiet}})).Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		l, err := ParseLayout(data, model)
		if err != nil {
			return
		}
		if !bytes.Equal(l.Bytes(), data) {
			t.Fatalf("%x came back as %x", data, l.Bytes())
		}
		if l.Width() == 0 {
			must(l.Decode(must(l.Encode(nil, u)), nil))
			return
		}
		residues := must(l.EncodeResidues(nil, u, narrow))
		_, values := l.checksumsAndValues(&l.entries[0], residues)
		if most := max(slices.Max(values), -slices.Min(values)); most >= 1<<(l.Width()-1) {
			t.Fatalf("a residue of %d bits reaches %d", l.Width(), most)
		}
		if mean := must(l.DecodeResidues(residues, nil, narrow)); len(mean.Wrapped) > 0 {
			t.Fatal("one client wrapped by itself")
		}
	})
}
