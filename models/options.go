package models

import (
	"fmt"
	"math"
)

// Options control [Model.Fit]. Start from [Model.Defaults].
type Options struct {
	// Epochs is the number of passes over the samples.
	Epochs int
	// BatchSize is the most images, or windows of 80 characters, in one step. An epoch's batches
	// are made nearly equal, so that none is left with a handful of samples.
	BatchSize int
	// LearningRate and Momentum mean what they do in torch.optim.SGD. Momentum starts afresh in
	// each Fit.
	LearningRate, Momentum float64
	// ProximalMu is FedProx's μ: it adds μ/2 · |weights - starting weights|² to the loss.
	ProximalMu float64
	// ClipNorm scales a longer gradient down to this length. Zero means never.
	ClipNorm float64
	// Seed fixes the order of the samples.
	Seed uint64
}

// Check reports the first option that is out of range.
func (o Options) Check() error {
	within := func(v, limit float64) bool { return v >= 0 && v < limit } // false for NaN
	switch {
	case o.Epochs < 1:
		return fmt.Errorf("the number of local epochs is %d: it must be at least 1", o.Epochs)
	case o.BatchSize < 1:
		return fmt.Errorf("the batch size is %d: it must be at least 1", o.BatchSize)
	case o.LearningRate == 0 || !within(o.LearningRate, math.MaxFloat32):
		return fmt.Errorf("the learning rate is %v: it must be finite and above 0", o.LearningRate)
	case !within(o.Momentum, 1):
		return fmt.Errorf("the momentum is %v: it must be at least 0 and below 1", o.Momentum)
	case !within(o.ProximalMu, math.MaxFloat32):
		return fmt.Errorf("the proximal mu is %v: it must be finite and at least 0", o.ProximalMu)
	case !within(o.ClipNorm, math.MaxFloat32):
		return fmt.Errorf("the clipping norm is %v: it must be finite and at least 0", o.ClipNorm)
	}
	return nil
}
