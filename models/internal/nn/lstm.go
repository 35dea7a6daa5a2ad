package nn

import (
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/models/internal/nn/linalg"
)

// LSTM is a stack of long short-term memory layers, each starting from a state of zero.
//
// Inside, a matrix has a row for each step of each sequence, step by step, and a column for each
// feature. Vectors then run along the features, and stay full however small the batch.
type LSTM struct {
	Layers []*LSTMLayer

	x, dy linalg.Matrix
	y, dx Batch
}

// NewLSTM returns depth layers of hidden units, over in features.
func NewLSTM(name string, in, hidden, depth int) *LSTM {
	l := new(LSTM)
	for i := range depth {
		param := func(kind string, spread float64, shape ...int) Param {
			return Param{Name: fmt.Sprintf("%s.%s_l%d", name, kind, i), Shape: shape, Spread: spread}
		}
		l.Layers = append(l.Layers, &LSTMLayer{
			WeightIn:     param("weight_ih", heSpread(in), 4*hidden, in),
			WeightHidden: param("weight_hh", 1/math.Sqrt(float64(hidden)), 4*hidden, hidden),
			BiasIn:       param("bias_ih", 0, 4*hidden),
			BiasHidden:   param("bias_hh", 0, 4*hidden),
			size:         hidden,
		})
		in = hidden
	}
	return l
}

func (l *LSTM) Params() []*Param {
	var params []*Param
	for _, layer := range l.Layers {
		params = append(params, &layer.WeightIn, &layer.WeightHidden, &layer.BiasIn, &layer.BiasHidden)
	}
	return params
}

func (l *LSTM) Forward(x Batch, _ bool) Batch {
	h := toRows(&l.x, x)
	for _, layer := range l.Layers {
		h = layer.forward(h, x.N)
	}
	return fromRows(&l.y, h, x.N)
}

func (l *LSTM) Backward(dy Batch) Batch {
	dh := toRows(&l.dy, dy)
	for i := len(l.Layers) - 1; i >= 0; i-- {
		dh = l.Layers[i].backward(dh, dy.N)
	}
	return fromRows(&l.dx, dh, dy.N)
}

func toRows(m *linalg.Matrix, b Batch) linalg.Matrix {
	resizeMatrix(m, b.planeSize(), b.C)
	linalg.Transpose(*m, linalg.Dense(b.Data, b.C, b.planeSize()))
	return *m
}

func fromRows(b *Batch, m linalg.Matrix, n int) Batch {
	b.Resize(m.Cols, 1, m.Rows/n, n)
	linalg.Transpose(linalg.Dense(b.Data, m.Cols, m.Rows), m)
	return *b
}

// resizeMatrix leaves a cache line between rows: a power of two apart, they would compete for
// the same few places in the cache.
func resizeMatrix(m *linalg.Matrix, rows, cols int) {
	stride := cols + 16
	*m = linalg.Matrix{Data: resize(m.Data, rows*stride), Rows: rows, Cols: cols, Stride: stride}
}

// An LSTMLayer is one layer of an LSTM.
type LSTMLayer struct {
	WeightIn, WeightHidden, BiasIn, BiasHidden Param

	size     int
	x, dx    linalg.Matrix
	gates    linalg.Matrix // after their activations; then the gradients before them
	h, c     linalg.Matrix // these two begin with the step before the first, all zero
	squashed linalg.Matrix // tanh(c)
	dc       linalg.Matrix // one step's
}

// split returns a row's input, forget, candidate and output gates.
func (l *LSTMLayer) split(row []float32) (i, f, g, o []float32) {
	return row[:l.size], row[l.size:][:l.size], row[2*l.size:][:l.size], row[3*l.size:][:l.size]
}

func (l *LSTMLayer) matrix(values []float32) linalg.Matrix {
	return linalg.Dense(values, 4*l.size, len(values)/(4*l.size))
}

// forward runs n sequences.
func (l *LSTMLayer) forward(x linalg.Matrix, n int) linalg.Matrix {
	l.x = x
	resizeMatrix(&l.gates, x.Rows, 4*l.size)
	resizeMatrix(&l.squashed, x.Rows, l.size)
	for _, state := range []*linalg.Matrix{&l.h, &l.c} {
		resizeMatrix(state, n+x.Rows, l.size)
		clear(state.Data[:n*state.Stride])
	}
	for r := range x.Rows {
		linalg.Combine(l.gates.Row(r), 1, l.BiasIn.Value, 1, l.BiasHidden.Value, 0)
	}
	linalg.AddMulT(l.gates, x, l.matrix(l.WeightIn.Value))
	for first := 0; first < x.Rows; first += n {
		linalg.AddMulT(l.gates.Slice(first, n), l.h.Slice(first, n), l.matrix(l.WeightHidden.Value))
		for r := first; r < first+n; r++ {
			i, f, g, o := l.split(l.gates.Row(r))
			linalg.Sigmoid(i, i)
			linalg.Sigmoid(f, f)
			linalg.Tanh(g, g)
			linalg.Sigmoid(o, o)
			before, c, squashed, h := l.c.Row(r), l.c.Row(r+n), l.squashed.Row(r), l.h.Row(r+n)
			for j := range i {
				c[j] = f[j]*before[j] + i[j]*g[j]
			}
			linalg.Tanh(squashed, c)
			for j := range o {
				h[j] = o[j] * squashed[j]
			}
		}
	}
	return l.h.Slice(n, x.Rows)
}

func (l *LSTMLayer) backward(dh linalg.Matrix, n int) linalg.Matrix {
	resizeMatrix(&l.dc, n, l.size)
	clear(l.dc.Data)
	clear(l.BiasIn.Grad)
	for first := dh.Rows - n; first >= 0; first -= n {
		for r := first; r < first+n; r++ {
			l.backwardCell(r, dh.Row(r), l.dc.Row(r-first))
			linalg.AddScaled(l.BiasIn.Grad, 1, l.gates.Row(r))
		}
		if first > 0 {
			linalg.AddMul(dh.Slice(first-n, n), l.gates.Slice(first, n), l.matrix(l.WeightHidden.Value))
		}
	}
	copy(l.BiasHidden.Grad, l.BiasIn.Grad)
	linalg.TMul(l.matrix(l.WeightHidden.Grad), l.gates, l.h.Slice(0, dh.Rows))
	linalg.TMul(l.matrix(l.WeightIn.Grad), l.gates, l.x)
	resizeMatrix(&l.dx, l.x.Rows, l.x.Cols)
	linalg.Mul(l.dx, l.gates, l.matrix(l.WeightIn.Value))
	return l.dx
}

// backwardCell replaces the gates of row r by their gradients, and carries dc back a step.
func (l *LSTMLayer) backwardCell(r int, dh, dc []float32) {
	in, forget, candidate, out := l.split(l.gates.Row(r))
	before, squashed := l.c.Row(r), l.squashed.Row(r)
	for j := range in {
		i, f, g, o, s := in[j], forget[j], candidate[j], out[j], squashed[j]
		d := dc[j] + dh[j]*o*(1-s*s)
		in[j] = d * g * i * (1 - i)
		forget[j] = d * before[j] * f * (1 - f)
		candidate[j] = d * i * (1 - g*g)
		out[j] = dh[j] * s * o * (1 - o)
		dc[j] = d * f
	}
}
