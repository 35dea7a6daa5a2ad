package nn

import "github.com/nfsa-fl/nfsa/models/internal/nn/linalg"

// Residual is Body(x) + Shortcut(x). Neither may begin or end with a ReLU, which works in place.
type Residual struct {
	Body, Shortcut Sequence

	dy Batch
}

func (l *Residual) Params() []*Param { return append(l.Body.Params(), l.Shortcut.Params()...) }

func (l *Residual) Forward(x Batch, training bool) Batch {
	y := l.Body.Forward(x, training)
	linalg.AddScaled(y.Data, 1, l.Shortcut.Forward(x, training).Data)
	return y
}

func (l *Residual) Backward(dy Batch) Batch {
	l.dy.Resize(dy.C, dy.H, dy.W, dy.N)
	copy(l.dy.Data, dy.Data)
	dx := l.Body.Backward(dy)
	linalg.AddScaled(dx.Data, 1, l.Shortcut.Backward(l.dy).Data)
	return dx
}
