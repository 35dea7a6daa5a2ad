package quantize

import (
	"encoding/hex"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func TestSurveyGivesAFirstRoundOneSlotAValue(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	sizes := []float64{1e-7, 1e5, 1e-3, 0, 0}
	var model []tensor.Tensor
	for i, name := range []string{"tiny", "huge", "small", "frozen", "codes"} {
		model = append(model, tensor.Zeros(name, tensor.Float32, []int{[]int{9000, 9000, 10, 9000, 9000}[i]}))
	}
	model[4] = tensor.Zeros("codes", tensor.Int8, []int{9000})
	updates := train(rng, model, sizes, 1, 700, 5_000_000)
	c := Config{Limit: math.MaxInt32 / 3, Freeze: true}
	wide := aggregate(t, model, c, updates...)

	survey := aggregate(t, model, Config{Limit: c.Limit, Survey: true}, updates...)
	c.Peaks = survey.Peaks
	mean := aggregate(t, model, c, updates...)
	checkMean(t, mean, updates, sizes, 0x1p-27)
	for name, want := range wide.Ranges {
		got := mean.Ranges[name]
		if math.Abs(got.Bound/want.Bound-1) > 1e-6 || got.Provisional != want.Provisional || got.Quiet != want.Quiet {
			t.Errorf("%s has the range %+v, and %+v without a survey", name, got, want)
		}
	}
	first, later := must(NewLayout(model, c)), must(NewLayout(model, Config{Limit: c.Limit, Freeze: true, Ranges: mean.Ranges}))
	if first.Len() > later.Len() || first.HasPeaks() || survey.Tensors != nil {
		t.Errorf("the first round has %d slots, and a later one %d; peaks: %v", first.Len(), later.Len(), first.HasPeaks())
	}
}

func TestSurveyHoldsNoWeightAndNoMetric(t *testing.T) {
	model := []tensor.Tensor{fill("w", tensor.Float32, 0, 0), tensor.Zeros("n", tensor.Int8, []int{leastFrozen})}
	counted := fill("n", tensor.Int8, slices.Repeat([]float64{1}, leastFrozen)...)
	l := must(NewLayout(model, Config{Limit: limit32, Survey: true}))
	heavy := Update{Tensors: []tensor.Tensor{fill("w", tensor.Float32, 1, -0.5), counted}, Weight: 8, Metrics: map[string]float64{"loss": 3}}
	light := Update{Tensors: []tensor.Tensor{fill("w", tensor.Float32, 0, -4), counted}, Weight: 2}
	if !slices.Equal(must(l.Encode(nil, heavy)), must(l.Encode(nil, light))) || len(must(l.Prepare(heavy)).Metrics) > 0 {
		t.Error("two updates with the same peak differ in a survey")
	}
}

func TestSurveyThatAsksForMoreIsRefused(t *testing.T) {
	model := []tensor.Tensor{fill("w", tensor.Float32, 0), fill("n", tensor.Int8, 0)}
	data := must(NewLayout(model, Config{Limit: limit32, Survey: true})).Bytes()
	data[len(data)-entrySize] = byte(exact)
	if _, err := ParseLayout(data, model); err == nil || !strings.Contains(err.Error(), "that of a survey") {
		t.Errorf("got %v", err)
	}
}

func TestNarrowSlotsKeepOtherFloatsPrecise(t *testing.T) {
	model := []tensor.Tensor{tensor.Zeros("half", tensor.BFloat16, []int{5000}), tensor.Zeros("single", tensor.Float32, []int{5000})}
	sizes := []float64{1, 1}
	updates := train(rand.New(rand.NewPCG(1, 2)), model, sizes, 1, 2, 3)
	c := Config{Limit: math.MaxInt16 / 3, Narrow: true, Peaks: aggregate(t, model, Config{Limit: limit32, Survey: true}, updates...).Peaks}
	for range 2 {
		mean := aggregate(t, model, c, updates...)
		for i, tolerance := range []float64{2e-3, 1e-8} {
			if err := near(mean.Tensors[i], exactMean(updates, i), tolerance); err != nil || mean.Limited > 0 {
				t.Error(err, mean.Limited)
			}
		}
		c.Peaks, c.Ranges = nil, mean.Ranges
	}
}

func TestSurveysLayoutsKeepTheirBytes(t *testing.T) {
	model := []tensor.Tensor{fill("w", tensor.Float32, 0), fill("n", tensor.Int8, 0)}
	const head = "04" + "ffffff3f" + "4000" + "000000" + "0000000000000000" + "00"
	for want, c := range map[string]Config{
		head + "09" + "0000000000000000" + "07" + "0000000000000000": {Survey: true},
		head + "0a" + "000000000004f03f" + "00" + "0000000000000000": {Peaks: map[string]float64{"w": 1}},
	} {
		c.Limit = math.MaxInt32 / 2
		if got := hex.EncodeToString(must(NewLayout(model, c)).Bytes()); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
