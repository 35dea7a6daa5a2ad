package nn

import "github.com/nfsa-fl/nfsa/models/internal/nn/linalg"

type stateless struct{}

func (stateless) Params() []*Param { return nil }

// ReLU is max(x, 0), in place.
type ReLU struct {
	stateless
	y []float32
}

func (l *ReLU) Forward(x Batch, _ bool) Batch {
	l.y = x.Data
	linalg.Gate(x.Data, x.Data, x.Data)
	return x
}

func (l *ReLU) Backward(dy Batch) Batch {
	linalg.Gate(dy.Data, dy.Data, l.y)
	return dy
}
