package quantize

import (
	"crypto/sha256"
	"fmt"
	"math"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

var gaps = map[tensor.DType]float64{tensor.BFloat16: 0x1p-7, tensor.Float16: 0x1p-10} // from 1 to 2

// A roundOf returns the mean of four updates in a round.
type roundOf func(model []tensor.Tensor, round int, updates []Update) []tensor.Tensor

func sumOf(l *Layout, updates ...Update) ([]int32, *MetricNames) {
	sum, names := make([]int32, l.Len()), new(MetricNames)
	for _, u := range updates {
		for i, x := range must(l.Encode(nil, u)) {
			sum[i] += x
		}
		names.Add(nil)
	}
	return sum, names
}

// drift plays rounds in which one client of four moves every value away from zero by a gap. It returns the
// least and the most gaps by which a value has moved. Without numbered, all rounds have the number 0.
func drift(dtype tensor.DType, rounds int, numbered bool, play roundOf) (least, most float64) {
	start := slices.Repeat([]float64{1, -1, 1.5}, 100)
	matrix := func(values []float64) []tensor.Tensor {
		t := fill("w", dtype, values...)
		t.Shape = []int{3, 100}
		return []tensor.Tensor{t}
	}
	model := matrix(start)
	for round := 1; round <= rounds; round++ {
		values, updates := floats(model[0]), slices.Repeat([]Update{{Tensors: model, Weight: 1}}, 4)
		for i, x := range values {
			values[i] += math.Copysign(gaps[dtype], x)
		}
		updates[0] = Update{Tensors: matrix(values), Weight: 1, Seed: uint64(round)}
		model = play(model, map[bool]int{true: round}[numbered], updates)
	}
	moves := floats(model[0])
	for i := range moves {
		moves[i] = (math.Abs(moves[i]) - math.Abs(start[i])) / gaps[dtype]
	}
	return slices.Min(moves), slices.Max(moves)
}

func wantDrift(t *testing.T, within float64, play roundOf) {
	t.Helper()
	const rounds = 120
	for _, dtype := range halves {
		if least, most := drift(dtype, rounds, false, play); least != 0 || most != 0 {
			t.Errorf("%v: rounding to nearest moved values by %v to %v gaps, so the test shows nothing", dtype, least, most)
		}
		least, most := drift(dtype, rounds, true, play)
		if least < rounds/4-within || most > rounds/4+within {
			t.Errorf("%v: values moved by %v to %v gaps, want %d within %v", dtype, least, most, rounds/4, within)
		}
	}
}

func TestSmallStepsAddUp(t *testing.T) {
	known := Ranges{"w": {Bound: 0x1p-5}}
	for name, c := range map[string]Config{
		"one slot": {Limit: limit32, Ranges: known}, "narrow": {Limit: 8191, Ranges: known}, "wide": {Limit: limit32},
	} {
		t.Run(name, func(t *testing.T) {
			wantDrift(t, 2, func(model []tensor.Tensor, round int, updates []Update) []tensor.Tensor {
				c.Round = round
				l := must(NewLayout(model, c))
				if wide := l.entries[0].value.digits > 1; wide != (name == "wide") {
					t.Fatalf("a value has %d slots", l.entries[0].value.digits)
				}
				return must(l.Decode(sumOf(l, updates...))).Tensors
			})
		})
	}
	t.Run("compact", func(t *testing.T) {
		wantDrift(t, 4, func(model []tensor.Tensor, round int, updates []Update) []tensor.Tensor {
			ranges := Ranges{"w": {Bound: 16 * gaps[model[0].DType], Rotated: true}}
			l := must(NewLayout(model, Config{Limit: 1000, Ranges: ranges, Compact: &Compact{Bits: 8, Digits: 3, Crowd: 2, Seed: updates[0].Seed}, Round: round}))
			sum, names := addResidues(l, updates...)
			return must(l.DecodeResidues(sum, names, narrow)).Tensors
		})
	})
	t.Run("groups", func(t *testing.T) {
		wantDrift(t, 4, func(model []tensor.Tensor, round int, updates []Update) []tensor.Tensor {
			l := must(NewLayout(model, Config{Limit: limit32, Ranges: known, Round: round}))
			return must(l.MergeGroups([]GroupMean{must(l.DecodeGroup(sumOf(l, updates[:3]...))), must(l.DecodeGroup(sumOf(l, updates[3:]...)))})).Tensors
		})
	})
}

// The hashes are from amd64. make test-arm64 holds a processor that fuses to them.
func TestDitherFollowsTheIndexAlone(t *testing.T) {
	for dtype, want := range map[tensor.DType]string{tensor.BFloat16: "f66bce30c4247d23", tensor.Float16: "4deb5abaf6a72366"} {
		// Two tied tensors, each of two spans that start alike, in which values from 1 down move a third of the way to the next.
		values := make([]float64, spanValues+1001)
		for i := range values {
			values[i] = math.Ldexp(1, -(i%spanValues)%20)
		}
		tied := func() []tensor.Tensor {
			return []tensor.Tensor{fill("a", dtype, values...), fill("b", dtype, values...)}
		}
		model := tied()
		for i := range values {
			values[i] *= 1 + gaps[dtype]
		}
		updates, hash := []Update{{Tensors: tied(), Weight: 1}, {Tensors: model, Weight: 2}}, sha256.New()
		for _, ranges := range []Ranges{nil, {"a": {Bound: 1}, "b": {Bound: 1}}} {
			l := must(NewLayout(model, Config{Limit: limit32, Ranges: ranges, Round: 7}))
			mean := must(l.Decode(sumOf(l, updates...))).Tensors
			a := floats(mean[0])
			if !slices.Equal(a, floats(mean[1])) || slices.Equal(a[:1001], a[spanValues:]) {
				t.Errorf("%v: tied tensors came apart, or two spans have the same thresholds", dtype)
			}
			hash.Write(mean[0].Data)
		}
		if got := fmt.Sprintf("%.8x", hash.Sum(nil)); got != want {
			t.Errorf("%v gives %s, want %s", dtype, got, want)
		}
	}
}
