package models

import (
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/models/internal/nn"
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
			if err != nil || score.NumExamples != 1+extra || score.Loss <= 0 {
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
