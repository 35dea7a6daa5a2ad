package models

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/internal/nn"
	"github.com/nfsa-fl/nfsa/tensor"
)

var (
	grey   = images(1, 28, 28, 10)
	colour = images(3, 32, 32, 10)
	text   = datasets.Schema{Kind: datasets.Text, Classes: len(datasets.Vocabulary)}
)

func images(channels, height, width, classes int) datasets.Schema {
	return datasets.Schema{Kind: datasets.Images, Channels: channels, Height: height, Width: width, Classes: classes}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, part string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), part) {
		t.Errorf("got error %v, want one with %q", err, part)
	}
}

func newModel(t testing.TB, name string) *Model {
	m, err := New(name, map[string]datasets.Schema{"cnn": grey, "lenet5": colour, "resnet20": colour, "lstm": text}[name])
	check(t, err)
	return m
}

func forEachModel(t *testing.T, test func(*testing.T, *Model)) {
	for _, name := range Names() {
		t.Run(name, func(t *testing.T) { test(t, newModel(t, name)) })
	}
}

func equal(a, b []tensor.Tensor) bool { return slices.EqualFunc(a, b, tensor.Tensor.Equal) }

func TestSizes(t *testing.T) {
	want := map[string]int{"cnn": 19_166, "lenet5": 62_006, "resnet20": 272_474, "lstm": 819_920}
	forEachModel(t, func(t *testing.T, m *Model) {
		if got := len(nn.NewNetwork(m.layers(m.schema)).Weights); got != want[m.name] {
			t.Errorf("%d parameters, want %d", got, want[m.name])
		}
	})
}

func TestInfer(t *testing.T) {
	for schema, want := range map[datasets.Schema]string{grey: "cnn", colour: "lenet5", text: "lstm", images(3, 8, 8, 2): "cnn"} {
		if got, err := Infer(schema); got != want {
			t.Errorf("%s: got %q, %v, want %q", schema, got, err, want)
		}
	}
	_, err := Infer(images(1, 4, 4, 10))
	wantError(t, err, "these are 4x4")
}

func TestNewRefusesDataThatDoesNotSuit(t *testing.T) {
	for _, c := range []struct {
		name   string
		schema datasets.Schema
		want   string
	}{
		{"vgg", grey, "choose from cnn, lenet5, resnet20, lstm"},
		{"cnn", text, `takes images, but the data is text: use model "lstm"`},
		{"lstm", colour, `use model "lenet5"`},
		{"lenet5", images(1, 15, 28, 10), "16 to 512 pixels a side"},
		{"cnn", images(1, 28, 513, 10), "these are 28x513"},
		{"cnn", images(0, 28, 28, 10), "1 to 16 channels"},
		{"cnn", images(1, 28, 28, 1), "2 to 65536 classes"},
	} {
		_, err := New(c.name, c.schema)
		wantError(t, err, c.want)
	}
}

func TestImagesOfAnyAcceptedSizeTrain(t *testing.T) {
	for _, a := range []architecture{cnn, lenet5, resnet20} {
		for extra := range 4 {
			m, err := New(a.name, images(1+extra, a.minSide+extra, a.minSide+3*extra, 2+extra))
			check(t, err)
			_, score, err := m.Fit(t.Context(), m.Init(1), randomImages(m.schema, 1+extra), m.Defaults())
			if err != nil || score.Examples != 1+extra || score.Loss <= 0 {
				t.Errorf("%s on %s: %+v, %v", a.name, m.schema, score, err)
			}
		}
	}
}

func TestRecognizeTakesTheClassesFromTheWeights(t *testing.T) {
	forEachModel(t, func(t *testing.T, m *Model) {
		weights, schema := m.Init(1), m.schema
		slices.Reverse(weights)
		schema.Classes = 1
		got, err := Recognize(weights, schema)
		check(t, err)
		if got.Name() != m.name || got.Schema() != m.schema {
			t.Errorf("got %s for %s", got.Name(), got.Schema())
		}
	})
	_, err := Recognize(newModel(t, "cnn").Init(1), colour)
	wantError(t, err, `"conv1.weight" has shape [8 1 3 3]`)
	_, err = Recognize([]tensor.Tensor{tensor.Zeros("w", tensor.Float32, []int{3})}, grey)
	wantError(t, err, "not those of a built-in model")
}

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
