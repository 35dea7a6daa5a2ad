package nn

import (
	"math"

	"github.com/nfsa-fl/nfsa/models/internal/nn/linalg"
)

// PyTorch's defaults.
const (
	normEpsilon  = 1e-5
	normMomentum = 0.1
)

// BatchNorm normalises each channel: in training by the batch's own mean and variance, and
// otherwise by their running averages.
type BatchNorm struct {
	Weight, Bias, RunningMean, RunningVar, Batches Param

	x, y          Batch
	mean, inverse []float32 // inverse is one over the deviation
}

// NewBatchNorm returns a layer for the given number of channels.
func NewBatchNorm(name string, channels int) *BatchNorm {
	shape := []int{channels}
	return &BatchNorm{
		Weight:      Param{Name: name + ".weight", Shape: shape, Mean: 1},
		Bias:        Param{Name: name + ".bias", Shape: shape},
		RunningMean: Param{Name: name + ".running_mean", Shape: shape, Role: Statistic},
		RunningVar:  Param{Name: name + ".running_var", Shape: shape, Role: Statistic, Mean: 1},
		Batches:     Param{Name: name + ".num_batches_tracked", Shape: []int{}, Role: Counter},
		mean:        make([]float32, channels),
		inverse:     make([]float32, channels),
	}
}

func (l *BatchNorm) Params() []*Param {
	return []*Param{&l.Weight, &l.Bias, &l.RunningMean, &l.RunningVar, &l.Batches}
}

func (l *BatchNorm) Forward(x Batch, training bool) Batch {
	l.x = x
	l.y.Resize(x.C, x.H, x.W, x.N)
	n := float32(x.planeSize())
	for c := range x.C {
		values := x.plane(c)
		mean, variance := l.RunningMean.Value[c], l.RunningVar.Value[c]
		if training {
			mean = linalg.Sum(values) / n
			squares := linalg.Covary(values, mean, values, mean)
			variance = squares / n
			l.RunningMean.Value[c] += normMomentum * (mean - l.RunningMean.Value[c])
			l.RunningVar.Value[c] += normMomentum * (squares/max(n-1, 1) - l.RunningVar.Value[c])
		}
		// Quantised averaging can leave a variance of zero just below it.
		l.mean[c], l.inverse[c] = mean, float32(1/math.Sqrt(float64(max(variance, 0))+normEpsilon))
		scale := l.Weight.Value[c] * l.inverse[c]
		linalg.Affine(l.y.plane(c), scale, values, l.Bias.Value[c]-scale*mean)
	}
	return l.y
}

func (l *BatchNorm) Backward(dy Batch) Batch {
	n := float32(dy.planeSize())
	for c := range dy.C {
		grad, values, mean, inverse := dy.plane(c), l.x.plane(c), l.mean[c], l.inverse[c]
		l.Bias.Grad[c] = linalg.Sum(grad)
		l.Weight.Grad[c] = linalg.Covary(grad, 0, values, mean) * inverse
		scale := l.Weight.Value[c] * inverse
		slope := -scale * inverse * l.Weight.Grad[c] / n
		linalg.Combine(grad, scale, grad, slope, values, -scale*l.Bias.Grad[c]/n-slope*mean)
	}
	return dy
}
