package quantize

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"
)

// numbered returns n metrics, the i-th with the value (i+1) * unit.
func numbered(prefix string, n int, unit float64) map[string]float64 {
	metrics := map[string]float64{}
	for i := range n {
		metrics[fmt.Sprint(prefix, i)] = float64(i+1) * unit
	}
	return metrics
}

func checkMetrics(t *testing.T, got, want map[string]float64) {
	t.Helper()
	if !maps.EqualFunc(got, want, func(x, y float64) bool { return math.Abs(x-y) <= 1e-15*math.Abs(y)+0x1p-64 }) {
		t.Errorf("metrics %v, want %v", got, want)
	}
}

func TestMetricsOfAnySize(t *testing.T) {
	metrics := map[string]float64{"loss": 0.1, "zero": 0, "reward": -12.5, "rate": 1e-12, "nanoseconds": 1.7e18, "précision": 1}
	for _, limit := range []int32{1, 2, 5, 327, limit32} {
		mean := aggregate(t, nil, Config{Limit: limit},
			Update{Weight: 1, Metrics: metrics}, Update{Weight: 60_000, Metrics: metrics}, Update{Weight: 5_000_000, Metrics: metrics})
		checkMetrics(t, mean.Metrics, metrics)
	}
}

func TestFullSketch(t *testing.T) {
	for _, most := range []int{1, defaultMetrics, metricsLimit} {
		for _, limit := range []int32{1, limit32} {
			for _, unit := range []float64{0.37, maxMetric / 4 / float64(most), -maxMetric / 4 / float64(most)} {
				mean := aggregate(t, nil, Config{Limit: limit, MaxMetrics: most},
					Update{Weight: 3, Metrics: numbered("f1/", most, unit)}, Update{Weight: 1, Metrics: numbered("f1/", most, -unit)})
				checkMetrics(t, mean.Metrics, numbered("f1/", most, unit/2))
			}
		}
	}
}

func TestFullSketchRarelyOmits(t *testing.T) {
	s, failures := newSketch(limit32, defaultMetrics), 0
	for i := range 2000 {
		names := Update{Metrics: numbered(fmt.Sprint(i, "/"), defaultMetrics, 1)}.MetricNames()
		if len(s.peel(make([]int32, s.slots()), names)) != len(names) {
			failures++
		}
	}
	if failures > 1 {
		t.Errorf("%d of 2000 sets of names could not be told apart", failures)
	}
}

func TestMetricsThatSomeLackAreOmitted(t *testing.T) {
	mean := aggregate(t, nil, Config{Limit: limit32},
		Update{Weight: 1, Metrics: map[string]float64{"loss": 4, "auc": 1}},
		Update{Weight: 3, Metrics: map[string]float64{"loss": 8, "f1": 1}})
	checkMetrics(t, mean.Metrics, map[string]float64{"loss": 7})
	if !slices.Equal(mean.OmittedMetrics, []string{"auc", "f1"}) {
		t.Errorf("omitted %q", mean.OmittedMetrics)
	}
}

func TestTooManyNamesCostOnlyTheMetrics(t *testing.T) {
	for _, clients := range []int{10, 100} {
		var updates []Update
		for i := range clients {
			u := Update{Weight: 1, Metrics: numbered(fmt.Sprint("site", i, "/"), defaultMetrics-1, 1)}
			u.Metrics["loss"] = 1
			updates = append(updates, u)
		}
		mean := aggregate(t, nil, Config{Limit: limit32}, updates...)
		if mean.Weight != float64(clients) || len(mean.Metrics) != 0 || !slices.Contains(mean.OmittedMetrics, "loss") || len(mean.OmittedMetrics) > namesLimit {
			t.Errorf("weight %g, metrics %v, %d omitted", mean.Weight, mean.Metrics, len(mean.OmittedMetrics))
		}
	}
}

func TestClientWithTooManyMetricsDeclines(t *testing.T) {
	_, err := must(NewLayout(nil, Config{Limit: 1, MaxMetrics: 2})).Encode(nil, Update{Weight: 1, Metrics: numbered("m", 3, 1)})
	if err == nil || !strings.Contains(err.Error(), "reports 3 metrics and the round has room for 2") {
		t.Errorf("got %v", err)
	}
}
