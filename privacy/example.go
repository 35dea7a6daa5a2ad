package privacy

import (
	"errors"
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/tensor"
)

// A Step is what a sum by [Example] asks of a trainer.
type Step struct {
	// Evaluate asks for the metrics of every test example, and for no gradient.
	Evaluate bool
	// SampleRate is each training example's chance of being in the step. The draw must be secret
	// and new: see [Step.Sample].
	SampleRate float64
	// Clip is the norm to which each example's gradient is scaled down, over all tensors together.
	Clip float64
}

// Examples are a trainer's answer to a [Step]. What one example adds to them must not depend on any
// other example, nor on an earlier step. A [Clipper] keeps to the rest of these rules.
type Examples struct {
	// Gradient is the sum of the sampled examples' clipped gradients, added up and given in
	// Float64. It has the model's names and shapes, and a tensor that is left out is zero. An
	// example whose gradient is not finite counts as zero.
	Gradient []tensor.Tensor
	// Norms has the norm of each gradient in that sum, before it was clipped.
	Norms []float64
	// Metrics has one value for each example. NaN stands for none.
	Metrics map[string][]float64
}

// Step returns what to ask of the trainer, for the unit [Example].
func (l *Layout) Step() Step {
	return Step{Evaluate: l.evaluate, SampleRate: l.Charge().SampleRate, Clip: l.Clip()}
}

// FromExamples is [Layout.FromClient] for the unit [Example], and its errors are as private. It
// cannot see single gradients, but refuses a sum that is longer than its clipped parts could be.
func (l *Layout) FromExamples(e Examples) (Contribution, error) {
	if l.plan.Unit != Example {
		return Contribution{}, errors.New("the sum is by client, and needs a trained model")
	}
	if l.evaluate {
		e.Gradient, e.Norms = nil, nil
	}
	gradient := make([]tensor.Tensor, len(l.model))
	if len(e.Gradient) > 0 {
		var err error
		if gradient, err = tensor.MatchSome(e.Gradient, gradientOf(l.model)); err != nil {
			return Contribution{}, fmt.Errorf("the sum of gradients, which must be float64: %w", err)
		}
	}
	var buf [batch]float64
	var squares, votes float64
	d := l.newDraft()
	l.eachBatch(func(i, from, at int) {
		values := buf[:gradient[i].ReadFloats(buf[:], from)]
		squares += sumOfSquares(values)
		d.put(at, values, l.change/l.Clip())
	})
	if most := float64(len(e.Norms)) * l.Clip() * (1 + floatSlack[Example]); !(math.Sqrt(squares) <= most) {
		return Contribution{}, errors.New("the sum of gradients is not finite, or too long for its number of norms: the trainer does not clip each example")
	}
	for _, norm := range e.Norms {
		votes += l.voteOn(norm)
	}
	return l.contribute(d, votes, func(name string) []float64 { return e.Metrics[name] }), nil
}

// gradientOf returns the names and shapes of model in Float64, without data.
func gradientOf(model []tensor.Tensor) []tensor.Tensor {
	hollow := make([]tensor.Tensor, len(model))
	for i, t := range model {
		hollow[i] = tensor.Tensor{Name: t.Name, DType: tensor.Float64, Shape: t.Shape}
	}
	return hollow
}
