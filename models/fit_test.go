package models

import (
	"context"
	"errors"
	"math"
	"sync"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/models/internal/nn"
	"github.com/nfsa-fl/nfsa/tensor"
)

func TestTheSameSeedGivesTheSameBytes(t *testing.T) {
	forEachModel(t, func(t *testing.T, m *Model) {
		samples, others := randomText(9, 3, 5), randomText(20, 20, 20)
		if m.kind == datasets.Images {
			m, _ = New(m.name, images(2, 16, 16, 10))
			samples, others = randomImages(m.schema, 5), randomImages(m.schema, 3)
		}
		start := m.Init(1)
		fit := func(samples datasets.Samples, batchSize int, seed uint64) []tensor.Tensor {
			o := Options{Epochs: 1, BatchSize: batchSize, LearningRate: 0.01, Momentum: 0.5, ProximalMu: 0.1, Seed: seed}
			weights, _, err := m.Fit(t.Context(), start, samples, o)
			if err != nil {
				t.Error(err)
			}
			return weights
		}
		want := fit(samples, 2, 1)
		var group sync.WaitGroup
		for range 2 {
			group.Go(func() {
				fit(others, 3, 5) // leaves its traces in a workspace
				if !equal(fit(samples, 2, 1), want) {
					t.Error("two fits differ")
				}
			})
		}
		group.Wait()
		if equal(fit(samples, 2, 2), want) || equal(m.Init(2), start) {
			t.Error("the seed has no effect")
		}
		if !equal(start, m.Init(1)) {
			t.Error("Fit changed its argument")
		}
	})
}

// oneBatch returns a workspace that is ready to train on one full batch.
func oneBatch(t testing.TB, m *Model, o Options) *workspace {
	samples := randomText(o.BatchSize*window + 1)
	if m.kind == datasets.Images {
		samples = randomImages(m.schema, o.BatchSize)
	}
	w, err := m.workspace(m.Init(1), samples, o.BatchSize)
	check(t, err)
	w.start(o)
	return w
}

func TestAStepDoesNotAllocate(t *testing.T) {
	if cpu.Active() == cpu.Portable {
		t.Skip("the portable product borrows from a sync.Pool, which may be emptied at any time")
	}
	forEachModel(t, func(t *testing.T, m *Model) {
		w := oneBatch(t, m, Options{BatchSize: 2, LearningRate: 0.01, Momentum: 0.5, ProximalMu: 0.1, ClipNorm: 1})
		if n := testing.AllocsPerRun(2, func() { w.step(0) }); n != 0 {
			t.Errorf("%v allocations", n)
		}
	})
}

func TestEveryCharacterIsPredictedOnce(t *testing.T) {
	samples := randomText(2, 81, 82, 0, 1, 500)
	var got, want [80][80]int
	for _, run := range samples.Text {
		for i := 1; i < len(run); i++ {
			want[run[i-1]][run[i]]++
		}
	}
	f := feed{schema: text}
	check(t, f.open(samples, 4))
	for i := range f.batches {
		x, labels := f.batch(i)
		if x.W > window || x.N > 4 {
			t.Errorf("a batch of %d windows of %d", x.N, x.W)
		}
		for j, label := range labels {
			if label != nn.NoLabel {
				got[int(x.Data[j])][label]++
			}
		}
	}
	if got != want {
		t.Error("the batches' pairs of characters are not the text's")
	}
}

func TestNoSamplesChangeNothing(t *testing.T) {
	forEachModel(t, func(t *testing.T, m *Model) {
		weights, score, err := m.Fit(t.Context(), m.Init(1), datasets.Samples{}, m.Defaults())
		if err != nil || score != (Score{}) || !equal(weights, m.Init(1)) {
			t.Errorf("got %+v, %v", score, err)
		}
	})
}

func TestFitSaysWhatIsWrong(t *testing.T) {
	m := newModel(t, "cnn")
	type call struct {
		weights []tensor.Tensor
		samples datasets.Samples
		Options
	}
	for want, spoil := range map[string]func(*call){
		"local epochs is 0":         func(c *call) { c.Epochs = 0 },
		"batch size is -1":          func(c *call) { c.BatchSize = -1 },
		"learning rate is NaN":      func(c *call) { c.LearningRate = math.NaN() },
		"learning rate is 0":        func(c *call) { c.LearningRate = 0 },
		"momentum is 1":             func(c *call) { c.Momentum = 1 },
		"proximal mu is -1":         func(c *call) { c.ProximalMu = -1 },
		"clipping norm is +Inf":     func(c *call) { c.ClipNorm = math.Inf(1) },
		"training diverged":         func(c *call) { c.LearningRate = 1e30 },
		`"conv1.weight" holds NaN`:  func(c *call) { c.weights[0].WriteFloats([]float64{math.NaN()}, 3) },
		`"conv1.bias" holds -Inf`:   func(c *call) { c.weights[1].WriteFloats([]float64{math.Inf(-1)}, 0) },
		`"conv1.weight" is missing`: func(c *call) { c.weights = c.weights[1:] },
		"beyond the model's 10":     func(c *call) { c.samples.Labels[3] = 10 },
		"that many pixels":          func(c *call) { c.samples.Pixels = c.samples.Pixels[1:] },
		"the samples are text":      func(c *call) { c.samples = randomText(5) },
		"use at most 2674":          func(c *call) { c.samples, c.BatchSize = randomImages(grey, 2675), math.MaxInt },
	} {
		c := call{m.Init(1), randomImages(grey, 30), m.Defaults()}
		spoil(&c)
		_, _, err := m.Fit(t.Context(), c.weights, c.samples, c.Options)
		wantError(t, err, want)
	}
	m = newModel(t, "lstm")
	_, err := m.Evaluate(t.Context(), m.Init(1), datasets.Samples{Text: [][]uint8{{1, 80}}})
	wantError(t, err, "vocabulary of 80")
}

// countdown is a context that ends after it has been looked at a number of times.
type countdown struct {
	context.Context
	left int
}

func (c *countdown) Err() error {
	if c.left--; c.left < 0 {
		return context.Canceled
	}
	return nil
}

func TestWorkStopsBetweenBatches(t *testing.T) {
	m, samples := newModel(t, "cnn"), randomImages(grey, 60)
	_, _, fitErr := m.Fit(&countdown{t.Context(), 2}, m.Init(1), samples, m.Defaults())
	_, evaluateErr := m.Evaluate(&countdown{t.Context(), 2}, m.Init(1), samples)
	if !errors.Is(fitErr, context.Canceled) || !errors.Is(evaluateErr, context.Canceled) {
		t.Errorf("got %v and %v", fitErr, evaluateErr)
	}
}
