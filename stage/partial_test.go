package stage

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

func reporting(weight float64, metrics map[string]float64) quantize.Update {
	return quantize.Update{Weight: weight, Metrics: metrics}
}

func TestMetricIsAveragedOverThoseWhoHaveIt(t *testing.T) {
	for _, lacking := range []map[string]float64{
		{"loss": 8}, {"loss": 8, "auc": math.NaN()}, {"loss": 8, "auc": math.Inf(-1)}, {"loss": 8, "auc": 1e300},
	} {
		a, committee := sampleAttempt(1)
		a.Evaluate = true
		got := run(t, a, committee,
			reporting(1, map[string]float64{"loss": 0, "auc": 1}), reporting(3, map[string]float64{"loss": 0, "auc": 0.5}), reporting(4, lacking))
		if got.Metrics["auc"] != 0.625 || got.Metrics["loss"] != 4 || len(got.Metrics) != 2 ||
			!slices.Equal(got.PartialMetrics, []string{"auc"}) || got.OmittedMetrics != nil || got.MetricRoom != 0 {
			t.Errorf("with %v: %+v", lacking, got.Mean)
		}
	}
}

func TestAFullRoomStillHoldsAMetricThatIsNaNOnOneClient(t *testing.T) {
	metrics := func(last float64) map[string]float64 {
		all := map[string]float64{"z": last}
		for i := range 63 {
			all[fmt.Sprint(i)] = 1
		}
		return all
	}
	a, committee := sampleAttempt(1)
	a.Evaluate = true
	got := run(t, a, committee, reporting(1, metrics(1)), reporting(3, metrics(0.5)), reporting(4, metrics(math.NaN())))
	if len(got.Metrics) != 64 || got.Metrics["z"] != 0.625 {
		t.Errorf("%+v", got.Mean)
	}
}

func TestMetricsWithoutAMeanAreNamed(t *testing.T) {
	a, committee := sampleAttempt(1)
	a.Evaluate = true
	u := reporting(1, map[string]float64{"loss": 2, "auc": math.NaN(), "": 1, "\x00loss": 5, strings.Repeat("x", 256): 1})
	got := run(t, a, committee, u, u, reporting(1, map[string]float64{"loss": 2, "mine": 1}))
	if want := []string{"(metrics with unusable names)", "auc", "mine"}; len(got.Metrics) != 1 || got.Metrics["loss"] != 2 ||
		!slices.Equal(got.OmittedMetrics, want) {
		t.Errorf("%+v", got.Mean)
	}
}

func TestClientThatSendsNoNotesSpoilsNoMean(t *testing.T) {
	a, committee := sampleAttempt(1)
	a.Evaluate = true
	s := must(NewServer(a))
	for i, metrics := range []map[string]float64{{"loss": 1, "auc": 1}, {"loss": 1, "auc": 1}, {"loss": 1}} {
		offer := must(ParseOffer(s.Offer(), a.Model))
		offer.terms.notes = i > 0
		if err := s.Add(must(offer.Upload(nil, must(secagg.NewClient()), reporting(2, metrics)))); err != nil {
			t.Fatal(err)
		}
	}
	if got := finish(t, s, committee); got.Metrics["loss"] != 1 || !slices.Equal(got.OmittedMetrics, []string{"auc"}) {
		t.Errorf("%+v", got.Mean)
	}
}

func TestRoomGrowsUntilEveryMetricFits(t *testing.T) {
	var updates []quantize.Update
	for client := range 3 {
		metrics := map[string]float64{"loss": 1}
		for class := range 100 {
			if metrics[fmt.Sprint("class ", class)] = float64(class); class%3 == client {
				metrics[fmt.Sprint("class ", class)] = math.NaN()
			}
		}
		updates = append(updates, reporting(float64(1+client), metrics))
	}
	a, committee := sampleAttempt(1)
	a.Evaluate = true
	got := run(t, a, committee, updates...)
	if !slices.Contains(got.OmittedMetrics, "(more metrics than there was room for)") || got.Metrics["loss"] != 1 {
		t.Fatalf("%+v", got.Mean)
	}
	a.MaxMetrics = got.MetricRoom
	got = run(t, a, committee, updates...)
	if len(got.Metrics) != 101 || got.Metrics["class 99"] != 99 || len(got.PartialMetrics) != 100 || got.MetricRoom != 0 {
		t.Errorf("in a room of %d: %+v", a.MaxMetrics, got.Mean)
	}
}

func TestTensorIsAveragedOverThoseWhoShareIt(t *testing.T) {
	sharing := func(weight float64, value float32, names ...string) quantize.Update {
		tensors := slices.DeleteFunc(sampleModel(value, value, int64(value)), func(t tensor.Tensor) bool { return !slices.Contains(names, t.Name) })
		return quantize.Update{Tensors: tensors, Weight: weight}
	}
	for _, c := range []struct {
		updates []quantize.Update
		want    []tensor.Tensor
		partial []string
	}{
		{[]quantize.Update{sharing(1, 8, "w", "steps"), sharing(3, 4, "w"), sharing(1, 20, "steps")}, sampleModel(5, 5, 14), []string{"w", "steps"}},
		{[]quantize.Update{sharing(1, 4, "w"), sharing(1, 4, "w"), sharing(2, 2, "w")}, sampleModel(3, 3, 5), []string{"steps"}},
		{[]quantize.Update{sharing(1, 4, "steps"), sharing(1, 4, "steps"), sharing(2, 2, "steps")}, sampleModel(1, -2, 3), []string{"w"}},
	} {
		a, committee := sampleAttempt(1)
		a.Ranges = nil
		got := run(t, a, committee, c.updates...)
		if !slices.EqualFunc(got.Tensors, c.want, tensor.Tensor.Equal) || !slices.Equal(got.PartialTensors, c.partial) || got.Limited != 0 {
			t.Errorf("%v, %v and %+v", must(tensor.Values[float32](got.Tensors[0])), must(tensor.Values[int64](got.Tensors[1])), got.Mean)
		}
	}
}

func TestServerThatReadsNoNotesIsSentNone(t *testing.T) {
	a, _ := sampleAttempt(1)
	offer, client := must(ParseOffer(must(newServer(a, false)).Offer(), a.Model)), must(secagg.NewClient())
	sent := must(offer.Upload(nil, client, quantize.Update{Tensors: a.Model, Weight: 1, Metrics: map[string]float64{"loss": 1, "auc": math.NaN()}}))
	if names, _, _ := cutNames(sent, mostNames); !slices.Equal(names, []string{"loss"}) {
		t.Errorf("the upload names %q", names)
	}
	// It would take the gap for a change of 0.
	if _, err := offer.Upload(nil, client, quantize.Update{Tensors: a.Model[:1], Weight: 1}); err == nil || !strings.Contains(err.Error(), `"steps" is missing`) {
		t.Errorf("got %v", err)
	}
}
