package nn

import (
	"math"

	"github.com/nfsa-fl/nfsa/models/internal/nn/linalg"
)

// Linear is a fully connected layer. It flattens an image, and applies to each position of a
// sequence.
type Linear struct {
	Weight, Bias Param

	in, out  int
	x, y, dx Batch
}

// NewLinear returns a layer from in features to out.
func NewLinear(name string, in, out int) *Linear {
	return &Linear{
		Weight: Param{Name: name + ".weight", Shape: []int{out, in}, Spread: heSpread(in)},
		Bias:   Param{Name: name + ".bias", Shape: []int{out}},
		in:     in, out: out,
	}
}

// heSpread keeps the variance steady through a layer and its ReLU (He et al., 2015).
func heSpread(fanIn int) float64 { return math.Sqrt(6 / float64(fanIn)) }

func (l *Linear) Params() []*Param { return []*Param{&l.Weight, &l.Bias} }

func (l *Linear) Forward(x Batch, _ bool) Batch {
	n := len(x.Data) / l.in
	l.x = x
	l.y.Resize(l.out, 1, n/x.N, x.N)
	linalg.Mul(linalg.Dense(l.y.Data, l.out, n), linalg.Dense(l.Weight.Value, l.out, l.in), linalg.Dense(x.Data, l.in, n))
	addBias(l.y, l.Bias.Value)
	return l.y
}

func (l *Linear) Backward(dy Batch) Batch {
	n := dy.planeSize()
	grad := linalg.Dense(dy.Data, l.out, n)
	sumPlanes(l.Bias.Grad, dy)
	clear(l.Weight.Grad)
	linalg.AddMulT(linalg.Dense(l.Weight.Grad, l.out, l.in), grad, linalg.Dense(l.x.Data, l.in, n))
	l.dx.Resize(l.x.C, l.x.H, l.x.W, l.x.N)
	linalg.TMul(linalg.Dense(l.dx.Data, l.in, n), linalg.Dense(l.Weight.Value, l.out, l.in), grad)
	return l.dx
}

func addBias(y Batch, bias []float32) {
	for c, b := range bias {
		linalg.Affine(y.plane(c), 1, y.plane(c), b)
	}
}

func sumPlanes(sums []float32, x Batch) {
	for c := range sums {
		sums[c] = linalg.Sum(x.plane(c))
	}
}
