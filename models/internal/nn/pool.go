package nn

import (
	"math"

	"github.com/nfsa-fl/nfsa/models/internal/nn/linalg"
)

// ReLUPool is ReLU followed by a 2×2 max-pool, which drops an odd last row or column.
type ReLUPool struct {
	stateless
	x, y, dx Batch
	winners  []int32 // the index in x of each output
}

func (l *ReLUPool) Forward(x Batch, _ bool) Batch {
	l.x = x
	l.y.Resize(x.C, x.H/2, x.W/2, x.N)
	l.winners = resize(l.winners, len(l.y.Data))
	out := 0
	for c := range x.C {
		for i := range l.y.H {
			for j := range l.y.W {
				corner := ((c*x.H+2*i)*x.W + 2*j) * x.N
				poolPixel(l.y.Data[out:][:x.N], l.winners[out:], x.Data, corner, x.W*x.N)
				out += x.N
			}
		}
	}
	return l.y
}

// poolPixel needs no branches: read as integers, positive floats keep their order and beat
// negative ones, whose order does not matter under ReLU. Each candidate carries its offset, inverted
// so that the first of equals wins, as in PyTorch.
func poolPixel(y []float32, winners []int32, x []float32, corner, pitch int) {
	n := len(y)
	key := func(v float32, offset int) int64 { return int64(math.Float32bits(v))<<32 | int64(^uint32(offset)) }
	a, b, c, d := x[corner:][:n], x[corner+n:][:n], x[corner+pitch:][:n], x[corner+pitch+n:][:n]
	winners = winners[:n]
	for i := range y {
		best := max(key(a[i], 0), key(b[i], n), key(c[i], pitch), key(d[i], pitch+n))
		y[i] = math.Float32frombits(uint32(max(0, best>>32)))
		winners[i] = int32(corner+i) + ^int32(best)
	}
}

func (l *ReLUPool) Backward(dy Batch) Batch {
	linalg.Gate(dy.Data, dy.Data, l.y.Data)
	l.dx.Resize(l.x.C, l.x.H, l.x.W, l.x.N)
	dx := l.dx.Data
	clear(dx)
	for i, winner := range l.winners {
		dx[winner] = dy.Data[i]
	}
	return l.dx
}

// MeanPool averages each channel over the whole image.
type MeanPool struct {
	stateless
	x, y, dx Batch
}

func (l *MeanPool) Forward(x Batch, _ bool) Batch {
	l.x = x
	l.y.Resize(x.C, 1, 1, x.N)
	clear(l.y.Data)
	for c := range x.C {
		for pixel := range x.H * x.W {
			linalg.AddScaled(l.y.plane(c), 1/float32(x.H*x.W), x.plane(c)[pixel*x.N:])
		}
	}
	return l.y
}

func (l *MeanPool) Backward(dy Batch) Batch {
	x := l.x
	linalg.Affine(dy.Data, 1/float32(x.H*x.W), dy.Data, 0)
	l.dx.Resize(x.C, x.H, x.W, x.N)
	for c := range x.C {
		for pixel := range x.H * x.W {
			copy(l.dx.plane(c)[pixel*x.N:], dy.plane(c))
		}
	}
	return l.dx
}
