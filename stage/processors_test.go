package stage

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Others repeat a server's layouts and decoding, and compare hashes. So these must be the same bits on arm64,
// with GOAMD64=v3, and under every kernel. The inputs come from integers, by operations that are exact.
func TestRoundsGiveTheSameBitsOnEveryProcessor(t *testing.T) {
	metrics := map[string]privacy.Range{"loss": {Low: 0.1, High: 7.3}}
	byClient := &privacy.Plan{
		Budget: privacy.Budget{Epsilon: 8, Metrics: metrics}.WithDefaults(),
		Study:  privacy.Study{Rounds: 20, EvaluateEvery: 5},
		Noise:  privacy.Noise{Multiplier: 0.7131, EvaluationMultiplier: 3.217},
	}
	byExample := byClient.Clone()
	byExample.Unit, byExample.SampleRate, byExample.Examples, byExample.LearningRate = privacy.Example, 0.037, 4321, 0.3

	for _, c := range []struct {
		name    string
		attempt Attempt
		want    string
	}{
		{"exact", Attempt{}, "34ffef06773a6f167d41307f"},
		{"narrow", Attempt{Settings: Settings{Bits: 12}}, "b62515bfc251a25539737e64"},
		{"compact", Attempt{Settings: Settings{Compact: true}}, "ad0d5443e9e25e7755ec3db7"},
		{"by client", Attempt{Privacy: byClient}, "5f9a2167f261cd8cdc95ac22"},
		{"by example", Attempt{Privacy: byExample}, "0f07e873fc0e5013fdd650d9"},
		{"by client, compact", Attempt{Privacy: byClient, Settings: Settings{Compact: true}}, "351efe6856268dc504213079"},
		{"by example, compact", Attempt{Privacy: byExample, Settings: Settings{Compact: true}}, "4de123c38aea8e6fc5ddd765"},
	} {
		for level := cpu.Portable; level <= cpu.Best(); level++ {
			restore := cpu.Use(level)
			if got := hashOfRounds(t, c.attempt); got != c.want {
				t.Errorf("%s, with the %v kernels: the hash is %s, want %s", c.name, level, got, c.want)
			}
			restore()
		}
	}
}

// hashOfRounds runs rounds without their masks, and hashes each layout, and all that it decodes.
func hashOfRounds(t *testing.T, a Attempt) string {
	t.Helper()
	random, hash, wrapped := rand.NewPCG(1, 2), sha256.New(), false
	a.Model, a.Committee = everyType(random), append(a.Committee, [32]byte{1}, [32]byte{2}, [32]byte{3})
	for a.Round = 1; a.Round <= 8; a.Round++ {
		a.Clients = 9 + a.Round%3
		p := must(a.plan())
		fmt.Fprintf(hash, "%x %+v", p.bytes, p.params.Config())
		if p.private != nil {
			parsed := must(privacy.ParseLayout(p.bytes, a.Model, false, slotsOf(p.params)))
			m := must(p.private.Decode(privateSum(random, parsed.Len(), p.params.Capacity()), a.Clients))
			a.Model, a.Norm, m.Tensors = m.Tensors, m.Norm, nil
			record(hash, a.Model, m, parsed.Overhead())
			continue
		}
		m := exactMean(random, a, p)
		a.Model, a.Ranges, a.Expected, m.Tensors = m.Tensors, m.Ranges, m.Expected, nil
		record(hash, a.Model, m)
		wrapped = wrapped || len(m.Wrapped) > 0
	}
	if a.Compact && a.Privacy == nil && !wrapped {
		t.Error("no compact sum wrapped")
	}
	if a.Privacy != nil && a.Norm.Turns == 0 {
		t.Error("the norm never turned")
	}
	return fmt.Sprintf("%x", hash.Sum(nil)[:12])
}

// record writes numbers as JSON, which keeps every bit.
func record(w io.Writer, model []tensor.Tensor, rest ...any) {
	fmt.Fprintf(w, "%x %s", Hash(model), must(json.Marshal(rest)))
}

// everyType returns a model whose floating-point tensors start with an Inf, a signalling NaN and a negative quiet one.
func everyType(random *rand.PCG) (model []tensor.Tensor) {
	for _, c := range []struct {
		dtype tensor.DType
		size  int
		first []uint64
	}{
		{tensor.Float32, 1100, []uint64{0xff800000, 0x7f800001, 0xffc12345}},
		{tensor.Float64, 300, []uint64{0x7ff << 52, 0x7ff<<52 | 1, 0xfff8<<48 | 0x12345}},
		{tensor.Float16, 270, []uint64{0x7c00, 0x7c01, 0xfe23}},
		{tensor.BFloat16, 260, []uint64{0xff80, 0x7f81, 0xffc3}},
		{tensor.Int64, 3, []uint64{1 << 50}},
		{tensor.Int8, 5, []uint64{127, 128}},
		{tensor.Uint32, 2, nil},
	} {
		t := nudged(random, tensor.Zeros(string(c.dtype), c.dtype, []int{1, c.size}), 0)
		for i, bits := range c.first {
			copy(t.Data[i*c.dtype.Size():][:c.dtype.Size()], binary.LittleEndian.AppendUint64(nil, bits))
		}
		model = append(model, t)
	}
	return model
}

// nudged returns t with each finite value moved by up to 2^exponent, or an integer by up to 8.
func nudged(random *rand.PCG, t tensor.Tensor, exponent int) tensor.Tensor {
	if t = t.Clone(); !t.DType.IsFloat() {
		exponent = 3
	}
	values := make([]float64, t.Len())
	t.ReadFloats(values, 0)
	for i, x := range values {
		change := math.Ldexp(float64(int64(random.Uint64())>>11), exponent-52)
		if !math.IsNaN(x) && !math.IsInf(x, 0) {
			t.WriteFloats([]float64{x + change}, i)
		}
	}
	return t
}

// exactMean decodes the sum of a cohort. In round 4 all clients make one large change, which wraps a compact sum.
func exactMean(random *rand.PCG, a Attempt, p plan) quantize.Mean {
	var names quantize.MetricNames
	sum, residues := make([]int32, p.layout.Len()), make([]int64, p.layout.Len())
	for range a.Clients {
		u := quantize.Update{Weight: float64(50 + random.Uint64()%20), Seed: random.Uint64()}
		u.Metrics = map[string]float64{"loss": float64(random.Uint64()%1000) / 77}
		source, exponent := random, -3-a.Round/2
		if a.Round == 4 {
			source, exponent = rand.NewPCG(3, 4), 1
		}
		for _, t := range a.Model {
			u.Tensors = append(u.Tensors, nudged(source, t, exponent))
		}
		names.Add(u.MetricNames())
		if !p.packed() {
			for i, x := range must(p.layout.Encode(nil, u)) {
				sum[i] += x
			}
			continue
		}
		for i, x := range must(p.layout.EncodeResidues(nil, u, p.params.Modulus)) {
			prime := int64(p.params.Modulus(i))
			residues[i] = (residues[i]+x+2*prime+prime/2)%prime - prime/2
		}
	}
	if p.packed() {
		return must(p.layout.DecodeResidues(residues, &names, p.params.Modulus))
	}
	return must(p.layout.Decode(sum, &names))
}

// privateSum makes a sum up, since clients draw noise that no seed repeats. It ends with a vote and a metric's pair.
func privateSum(random *rand.PCG, length int, capacity int32) []int32 {
	sum := make([]int32, length)
	for i := range sum {
		sum[i] = int32(random.Uint64()%uint64(capacity/64)) - capacity/128
	}
	sum[length-2] += capacity / 2
	sum[length-1] += capacity / 3
	return sum
}
