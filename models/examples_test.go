package models

import (
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/tensor"
)

func clipAll(t *testing.T, m *Model, weights []tensor.Tensor, samples datasets.Samples, clip float64) (sum []float64, _ privacy.Examples) {
	t.Helper()
	e, err := m.ClipExamples(t.Context(), weights, samples, privacy.Step{SampleRate: 1, Clip: clip})
	check(t, err)
	for _, g := range e.Gradient {
		sum = append(sum, read(g)...)
	}
	return sum, e
}

func only(s datasets.Samples, picks ...int) (chosen datasets.Samples) {
	size := len(s.Pixels) / len(s.Labels)
	for _, i := range picks {
		chosen.Pixels, chosen.Labels = append(chosen.Pixels, s.Pixels[i*size:][:size]...), append(chosen.Labels, s.Labels[i])
	}
	return chosen
}

func TestGradientsOfExamplesAddUpToPyTorchs(t *testing.T) {
	for _, name := range []string{"cnn", "lenet5"} {
		m, want := newModel(t, name), loadFixture(t, name)
		weights, samples := fixtureWeights(m), fixtureSamples(m.schema)
		slices.Reverse(weights) // a server may have them in any order
		_, e := clipAll(t, m, weights, samples, 1e9)
		for _, g := range e.Gradient {
			mean := read(g)
			floats.Scale(1.0/3, mean)
			want.compare(t, "gradient/"+g.Name, sketch(mean), 2e-5)
		}
		want.compare(t, "gradient/loss", []float64{floats.Sum(e.Metrics["loss"]) / 3}, 1e-6)
		if len(e.Gradient) != len(weights) {
			t.Errorf("%s: %d gradients for %d tensors", name, len(e.Gradient), len(weights))
		}
	}
}

func TestAnExampleAddsItsOwnClippedGradientAndNoMore(t *testing.T) {
	const clip = 0.01
	m := newModel(t, "cnn")
	weights, samples := fixtureWeights(m), randomImages(grey, 4)
	without, _ := clipAll(t, m, weights, only(samples, 0, 2, 3), clip)
	with, e := clipAll(t, m, weights, samples, clip)
	own, _ := clipAll(t, m, weights, only(samples, 1), 1e9)
	norm := floats.Norm(own, 2)
	if norm < 10*clip || math.Abs(e.Norms[1]/norm-1) > 1e-12 {
		t.Fatalf("its gradient has the norm %g, and the step says %g", norm, e.Norms[1])
	}
	floats.Sub(with, without)
	floats.Scale(clip/norm, own)
	if off := floats.Distance(with, own, 2); !(off < 1e-12*clip) || floats.Norm(with, 2) > clip*(1+1e-12) {
		t.Errorf("it moves the sum by %g, which is %g from its clipped gradient", floats.Norm(with, 2), off)
	}
}

func TestABadExampleAffectsNoOther(t *testing.T) {
	m := newModel(t, "cnn")
	weights, samples := m.Init(1), randomImages(grey, 4)
	// Blank images pass through these weights, and any other overflows.
	weights[0].WriteFloats(slices.Repeat([]float64{3e38}, weights[0].Len()), 0)
	clear(samples.Pixels[2*28*28:])
	samples.Labels[0] = 10

	options := m.Defaults()
	_, _, err := m.Fit(t.Context(), weights, samples, options)
	wantError(t, err, "labels beyond")
	// It spoils ordinary training. Whether the NaN also reaches the loss depends on the processor.
	if spoilt, _, err := m.Fit(t.Context(), weights, only(samples, 1, 2, 3), options); err != nil {
		wantError(t, err, "diverged")
	} else {
		wantError(t, checkFinite(spoilt), "NaN")
	}

	want, _ := clipAll(t, m, weights, only(samples, 2, 3), 1)
	got, e := clipAll(t, m, weights, samples, 1)
	if !slices.Equal(got, want) || len(e.Norms) != 2 || floats.Norm(want, 2) == 0 {
		t.Errorf("the sum is %g from that of the good examples, and has the norms %v", floats.Distance(got, want, 2), e.Norms)
	}
}

func TestAStepSamplesAndAnEvaluationTakesAll(t *testing.T) {
	const n, rate = 400, 0.25
	m, err := New("cnn", images(1, 6, 6, 3))
	check(t, err)
	weights, samples := m.Init(1), randomImages(m.schema, n)
	step := func(s privacy.Step) privacy.Examples {
		e, err := m.ClipExamples(t.Context(), weights, samples, s)
		check(t, err)
		return e
	}
	// By Hoeffding's bound, this fails by chance less often than 2 e^-16.
	first, second := step(privacy.Step{SampleRate: rate, Clip: 1}), step(privacy.Step{SampleRate: rate, Clip: 1})
	if size := float64(len(first.Norms)); math.Abs(size-n*rate) > math.Sqrt(8*n) || slices.Equal(first.Norms, second.Norms) {
		t.Errorf("the samples have %d and %d examples, or the same ones", len(first.Norms), len(second.Norms))
	}

	want, err := m.Evaluate(t.Context(), weights, samples)
	check(t, err)
	e := step(privacy.Step{Evaluate: true, SampleRate: rate})
	loss, accuracy := floats.Sum(e.Metrics["loss"])/n, floats.Sum(e.Metrics["accuracy"])/n
	if e.Gradient != nil || math.Abs(loss-want.Loss) > 1e-5 || accuracy != want.Accuracy {
		t.Errorf("got loss %g and accuracy %g, want %+v", loss, accuracy, want)
	}
}

func TestModelsWithoutSingleRecordsAreRefused(t *testing.T) {
	for name, reason := range map[string]string{"resnet20": "BatchNorm, which mixes", "lstm": "shift every window"} {
		m := newModel(t, name)
		_, err := m.ClipExamples(t.Context(), nil, datasets.Samples{}, privacy.Step{SampleRate: 1, Clip: 1})
		wantError(t, err, reason)
	}
}
