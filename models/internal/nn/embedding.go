package nn

import "math"

// Embedding looks up a vector for each position of a sequence. It is a network's first layer,
// and its input holds whole numbers.
type Embedding struct {
	Weight Param

	x, y Batch
}

// NewEmbedding returns a table of vectors with unit variance.
func NewEmbedding(name string, symbols, size int) *Embedding {
	return &Embedding{Weight: Param{Name: name + ".weight", Shape: []int{symbols, size}, Spread: math.Sqrt(3)}}
}

func (l *Embedding) Params() []*Param { return []*Param{&l.Weight} }

func (l *Embedding) Forward(x Batch, _ bool) Batch {
	size := l.Weight.Shape[1]
	l.x = x
	l.y.Resize(size, 1, x.W, x.N)
	for c := range size {
		y := l.y.plane(c)
		for i, symbol := range x.Data {
			y[i] = l.Weight.Value[int(symbol)*size+c]
		}
	}
	return l.y
}

func (l *Embedding) Backward(dy Batch) Batch {
	clear(l.Weight.Grad)
	for c := range dy.C {
		for i, grad := range dy.plane(c) {
			l.Weight.Grad[int(l.x.Data[i])*dy.C+c] += grad
		}
	}
	return Batch{}
}
