package quantize

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func TestRangesFollowUpdates(t *testing.T) {
	for name, size := range map[string]func(round float64) float64{
		"growing":       func(r float64) float64 { return 1e-6 * math.Pow(1.2, r) },
		"shrinking":     func(r float64) float64 { return 1e6 * math.Pow(0.9, r) },
		"up, then down": func(r float64) float64 { return math.Pow(1.1, 200-math.Abs(r-200)) },
		"restarts":      func(r float64) float64 { return 2 + math.Cos(math.Mod(r, 20)/20*math.Pi) },
	} {
		t.Run(name, func(t *testing.T) {
			rng := rand.New(rand.NewPCG(1, 2))
			model := []tensor.Tensor{tensor.Zeros("w", tensor.Float64, []int{30}), tensor.Zeros("steady", tensor.Float32, []int{30})}
			c := Config{Limit: limit32}
			for round := range 400 {
				sizes := []float64{size(float64(round)), 1e-3}
				updates := train(rng, model, sizes, 1, 60_000, 5_000_000)
				mean := aggregate(t, model, c, updates...)
				checkMean(t, mean, updates, sizes, 1e-6)
				c.Ranges = mean.Ranges // the model stays at zero, where every size can be told apart
			}
		})
	}
}

// history runs a round for each size of update, and returns the outcomes.
func history(t *testing.T, sizes []float64) (means []Mean) { return historyOf(t, 1, sizes) }

func historyOf(t *testing.T, values int, sizes []float64) (means []Mean) {
	all := func(x float64) []tensor.Tensor {
		return []tensor.Tensor{fill("w", tensor.Float64, slices.Repeat([]float64{x}, values)...)}
	}
	c := Config{Limit: limit32, MaxMetrics: 1}
	for _, size := range sizes {
		mean := aggregate(t, all(0), c, Update{Tensors: all(size), Weight: 1})
		means, c.Ranges = append(means, mean), mean.Ranges
	}
	return means
}

func TestSuddenChangesAreReportedAndPass(t *testing.T) {
	up := history(t, append([]float64{1}, slices.Repeat([]float64{1e6}, 6)...))
	if up[1].Limited != 1 || up[6].Limited != 0 {
		t.Errorf("after a rise, limited goes from %d to %d", up[1].Limited, up[6].Limited)
	}
	if wild := history(t, []float64{1, 1e30})[1].Ranges["w"].Bound; wild > 1e5 {
		t.Errorf("one wild round raised the bound to %g", wild)
	}
	down := historyOf(t, smallTensor+1, append([]float64{1}, slices.Repeat([]float64{1e-6}, 15)...))
	if err := near(down[15].Tensors[0], slices.Repeat([]float64{1e-6}, smallTensor+1), 1e-11); err != nil || len(down[1].Coarse) != 1 || len(down[15].Coarse) != 0 {
		t.Errorf("after a fall, coarse goes from %q to %q: %v", down[1].Coarse, down[15].Coarse, err)
	}
}

func TestBoundsStayInRangeForEver(t *testing.T) {
	means := history(t, slices.Concat([]float64{1}, slices.Repeat([]float64{1e300}, 100), slices.Repeat([]float64{1e-100}, 3000)))
	if top, bottom := means[100].Ranges["w"].Bound, means[3100].Ranges["w"].Bound; top != maxBound || bottom != minBound {
		t.Errorf("the bound rose to %g and fell to %g", top, bottom)
	}
}

func TestPausedTensorKeepsItsBound(t *testing.T) {
	means := history(t, []float64{1, 0, 0})
	if got := means[2].Ranges["w"]; got != (Range{Bound: 4, Usual: 1}) {
		t.Errorf("the range is %v", got)
	}
}

func TestFrozenTensorTakesOneSlotUntilItThaws(t *testing.T) {
	const n = 5000
	rng := rand.New(rand.NewPCG(3, 4))
	model := []tensor.Tensor{moved(rng, tensor.Zeros("backbone", tensor.Float32, []int{n}), 1), tensor.Zeros("head", tensor.Float32, []int{10})}
	c := Config{Limit: limit32}
	overhead := must(NewLayout(nil, c)).Len() + 200
	for _, sizes := range [][]float64{{0, 0}, {0, 0.01}, {0, 0.01}, {0.001, 0.01}} {
		updates := train(rng, model, sizes, 10, 20)
		mean := aggregate(t, model, c, updates...)
		checkMean(t, mean, updates, sizes, 1e-4)
		c.Ranges = mean.Ranges
		if slots := must(NewLayout(model, c)).Len(); slots > n+overhead || c.Ranges["backbone"].Provisional != (sizes[0] == 0) {
			t.Fatalf("after changes of %v: %d slots, ranges %v", sizes, slots, c.Ranges)
		}
	}
	if got, want := c.Ranges["backbone"].Bound, 4*0.001*math.Hypot(10, 20); math.Abs(got-want) > want/100 {
		t.Errorf("the first measured bound is %g, want about %g", got, want)
	}
}
