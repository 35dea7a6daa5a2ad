package privacy

import (
	"math"
	"strings"
	"testing"
)

// Without sampling, Gaussians compose as the sum of 1/z², so the rest must make up one whole sum.
func TestTheRestOfABudget(t *testing.T) {
	plan := func(spent Account, b Budget, rounds int) *Plan {
		p, err := PlanRest(spent, b, Study{Rounds: rounds})
		if err != nil {
			t.Fatal(err)
		}
		return p
	}
	whole, first := plan(nil, Budget{Epsilon: 8}, 1), plan(nil, Budget{Epsilon: 4}, 2)
	for _, metrics := range []map[string]Range{nil, {"loss": {0, 1}}} {
		rest := plan(first.Account(), Budget{Epsilon: 8, Metrics: metrics}, 20)
		var sum float64
		for _, c := range append(first.Account(), rest.Account()...) {
			ratio := whole.Multiplier / c.Multiplier
			sum += float64(c.Uploads) * ratio * ratio
		}
		if math.Abs(sum-1) > 0.003 { // each multiplier has four digits
			t.Errorf("with the metrics %v, all sums are %g of the whole", metrics, sum)
		}
	}
	for want, b := range map[string]Budget{
		"is spent":          {Epsilon: 4},
		"cannot be counted": {Epsilon: 8, Unit: Example, SampleRate: 1, Examples: 10},
	} {
		if _, err := PlanRest(first.Account(), b, Study{Rounds: 1}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
