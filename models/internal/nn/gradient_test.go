package nn

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/cpu"
)

const classes = 5

// Each network is small, and has odd sizes so that every edge is met.
var networks = map[string]func() (Sequence, Batch){
	"convolutions": func() (Sequence, Batch) {
		return Sequence{
			NewConv("a", ConvShape{In: 2, Out: 3, Kernel: 3}), new(ReLU),
			NewConv("b", ConvShape{In: 3, Out: 4, Kernel: 2}), new(ReLUPool),
			NewLinear("c", 4*2*3, 7), new(ReLU), NewLinear("d", 7, classes),
		}, Batch{C: 2, H: 8, W: 9, N: 3}
	},
	"strides and padding": func() (Sequence, Batch) {
		return Sequence{
			NewConv("a", ConvShape{In: 1, Out: 2, Kernel: 5, Padding: 2}),
			NewConv("b", ConvShape{In: 2, Out: 3, Kernel: 3, Stride: 2, Padding: 1}),
			NewConv("c", ConvShape{In: 3, Out: classes, Kernel: 2, Stride: 3}), new(MeanPool),
		}, Batch{C: 1, H: 9, W: 12, N: 2}
	},
	"residual": func() (Sequence, Batch) {
		return Sequence{
			NewConv("a", ConvShape{In: 2, Out: 3, Kernel: 1, NoBias: true}),
			&Residual{Body: Sequence{NewBatchNorm("b", 3), NewConv("c", ConvShape{In: 3, Out: 3, Kernel: 3, Padding: 1, NoBias: true})}},
			&Residual{
				Body:     Sequence{NewConv("d", ConvShape{In: 3, Out: 4, Kernel: 3, Stride: 2, Padding: 1, NoBias: true}), NewBatchNorm("e", 4)},
				Shortcut: Sequence{NewConv("f", ConvShape{In: 3, Out: 4, Kernel: 1, Stride: 2})},
			},
			NewLinear("g", 4*3*3, classes),
		}, Batch{C: 2, H: 5, W: 6, N: 5}
	},
	"lstm": func() (Sequence, Batch) {
		return Sequence{NewEmbedding("a", classes, 3), NewLSTM("b", 3, 6, 2), NewLinear("c", 6, classes)},
			Batch{C: 1, H: 1, W: 7, N: 3}
	},
}

func randomProblem(layers Sequence, x Batch) (*Network, Batch, []int) {
	rng := rand.New(rand.NewPCG(1, 2))
	net := NewNetwork(layers)
	for _, p := range net.Params {
		for i := range p.Value {
			p.Value[i] = float32(p.Mean + max(p.Spread, 0.2)*(2*rng.Float64()-1))
		}
	}
	_, text := layers[0].(*Embedding)
	x.Resize(x.C, x.H, x.W, x.N)
	for i := range x.Data {
		if x.Data[i] = float32(rng.NormFloat64()); text {
			x.Data[i] = float32(rng.IntN(classes))
		}
	}
	labels := make([]int, layers.Forward(x, false).planeSize())
	for i := range labels {
		labels[i] = rng.IntN(classes)
	}
	labels[len(labels)-1] = NoLabel
	return net, x, labels
}

func TestEveryGradientMatchesFiniteDifferences(t *testing.T) {
	for level := cpu.Portable; level <= cpu.Best(); level++ {
		for name, build := range networks {
			t.Run(level.String()+"/"+name, func(t *testing.T) {
				defer cpu.Use(level)()
				net, x, labels := randomProblem(build())
				lossAt := func(weight *float32, shift float32) float64 {
					defer func(old float32) { *weight = old }(*weight)
					*weight += shift
					tally := net.loss.forward(net.layers.Forward(x, true), labels)
					return tally.Loss / float64(tally.Count)
				}
				net.Gradient(x, labels) // a second call must not add to the first
				tally := net.Gradient(x, labels)
				// Each loss is off by a few parts in 1e7, which a difference divides by h.
				const h = 1e-3
				noise := 3e-7 * tally.Loss / float64(tally.Count) / h
				for _, p := range net.Params {
					largest := 0.0
					for i, grad := range p.Grad {
						got, want := float64(grad), (lossAt(&p.Value[i], h)-lossAt(&p.Value[i], -h))/(2*h)
						if !(math.Abs(got-want) <= noise+0.01*math.Abs(want)) {
							t.Fatalf("%s[%d]: gradient %v, finite difference %v", p.Name, i, got, want)
						}
						largest = max(largest, math.Abs(want))
					}
					if p.Role == Learned && largest < 5*noise {
						t.Errorf("%s: the gradient is too small to test: %v", p.Name, largest)
					}
				}
			})
		}
	}
}
