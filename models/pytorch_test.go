package models

import (
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/tensor"
)

// noise, sketch, fixtureWeights and fixtureSamples repeat the formulas of pytorch/fixtures.py.

func noise(stream, i int) int {
	x := uint32(i + (stream+1)*1_000_003)
	for range 3 {
		x = (x ^ x>>15) * 0x2C1B3C6D
	}
	return int(x >> 16)
}

func sketch(values []float64) []float64 {
	sums := make([]float64, min(len(values), 128))
	for i, v := range values {
		sums[i%128] += v * float64(1-2*(noise(0, i)&1))
	}
	return sums
}

func fixtureWeights(m *Model) []tensor.Tensor {
	weights := m.Init(0)
	for i, t := range weights {
		values := make([]float64, t.Len())
		for j := range values {
			switch v := float64(noise(i, j))/(1<<15) - 1; {
			case t.DType == tensor.Int64:
				values[j] = 7
			case len(t.Shape) > 1:
				values[j] = v * math.Sqrt(6/float64(t.Len()/t.Shape[0]))
			case strings.HasSuffix(t.Name, "weight"), strings.HasSuffix(t.Name, "running_var"):
				values[j] = v/4 + 1
			default:
				values[j] = v / 4
			}
		}
		t.WriteFloats(values, 0)
	}
	return weights
}

func fixtureSamples(s datasets.Schema) datasets.Samples {
	if s.Kind == datasets.Text {
		return randomText(81, 30, 2)
	}
	return randomImages(s, 3)
}

func randomText(lengths ...int) (samples datasets.Samples) {
	for i, n := range lengths {
		run := make([]uint8, n)
		for j := range run {
			run[j] = uint8(noise(i, j) % 80)
		}
		samples.Text = append(samples.Text, run)
	}
	return samples
}

func randomImages(s datasets.Schema, n int) (samples datasets.Samples) {
	for i := range n * s.Channels * s.Height * s.Width {
		samples.Pixels = append(samples.Pixels, uint8(noise(1000, i)))
	}
	for i := range n {
		samples.Labels = append(samples.Labels, uint16(noise(1001, i)%s.Classes))
	}
	return samples
}

func read(t tensor.Tensor) []float64 {
	values := make([]float64, t.Len())
	t.ReadFloats(values, 0)
	return values
}

// A fixture holds PyTorch's results for one model.
type fixture struct {
	results []tensor.Tensor
	layout  string
}

func loadFixture(t *testing.T, name string) fixture {
	data, err := os.ReadFile("testdata/" + name + ".safetensors")
	check(t, err)
	results, metadata, err := tensor.Decode(data)
	check(t, err)
	return fixture{results, metadata["layout"]}
}

// compare holds got against a result, to within a share of that result's length.
func (f fixture) compare(t *testing.T, name string, got []float64, tolerance float64) {
	t.Helper()
	i := slices.IndexFunc(f.results, func(r tensor.Tensor) bool { return r.Name == name })
	if i < 0 {
		t.Fatalf("the fixture has no %s", name)
	}
	want := read(f.results[i])
	if off := floats.Distance(got, want, 2) / floats.Norm(want, 2); !(off <= tolerance) {
		t.Errorf("%s is off by %.2g of its length", name, off)
	}
}

func TestWeightsAreAPyTorchStateDict(t *testing.T) {
	forEachModel(t, func(t *testing.T, m *Model) {
		var layout []string
		for _, w := range m.Init(1) {
			layout = append(layout, w.String())
		}
		if got, want := strings.Join(layout, "\n"), loadFixture(t, m.name).layout; got != want {
			t.Errorf("got\n%s\nPyTorch has\n%s", got, want)
		}
	})
}

func TestLossAndGradientsMatchPyTorch(t *testing.T) {
	for level := cpu.Portable; level <= cpu.Best(); level++ {
		t.Run(level.String(), func(t *testing.T) {
			defer cpu.Use(level)()
			forEachModel(t, func(t *testing.T, m *Model) {
				want := loadFixture(t, m.name)
				w, err := m.workspace(fixtureWeights(m), fixtureSamples(m.schema), 3)
				check(t, err)
				tally := w.net.Gradient(w.feed.batch(0))
				want.compare(t, "gradient/loss", []float64{tally.Loss / float64(tally.Count)}, 1e-6)
				for _, p := range w.net.Params {
					if p.Grad != nil {
						want.compare(t, "gradient/"+p.Name, sketch(read(tensor.New(p.Name, p.Shape, p.Grad))), 2e-5)
					}
				}
			})
		})
	}
}

func TestFitAndEvaluateMatchPyTorch(t *testing.T) {
	forEachModel(t, func(t *testing.T, m *Model) {
		want, start, samples := loadFixture(t, m.name), fixtureWeights(m), fixtureSamples(m.schema)
		score, err := m.Evaluate(t.Context(), start, samples)
		check(t, err)
		want.compare(t, "evaluate/loss", []float64{score.Loss}, 1e-6)

		options := Options{Epochs: 3, BatchSize: 3, LearningRate: 0.21, Momentum: 0.5, ProximalMu: 1, ClipNorm: 0.5}
		end, _, err := m.Fit(t.Context(), start, samples, options)
		check(t, err)
		for i, w := range end {
			change := read(w)
			floats.Sub(change, read(start[i]))
			want.compare(t, "fit/"+w.Name, sketch(change), 1e-3)
		}
	})
}
