// Package optimizer has the arithmetic of package fedavg's strategies. It lies below package fl, whose
// committee repeats a verified round's step, and so must get the same bits on every processor.
package optimizer

import (
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/tensor"
)

// chunk is the number of values held as float64 at a time, so that a step needs no copy of the model.
const chunk = 1024

// The two moments that an optimizer may keep of each value's deltas.
const (
	first = iota
	second
)

// prefixes name the moments in checkpoints.
var prefixes = [...]string{first: "m/", second: "v/"}

// A rule is an optimizer's work on one value in one round. Given delta, the mean less the global
// value, and the first and second moments, it returns what to add to the value and the new moments.
type rule func(delta, m, v float64) (step, nextM, nextV float64)

// An Optimizer applies a recipe's rule to every value of a model.
type Optimizer struct {
	*Recipe
	state []tensor.Tensor // for each of the model's tensors, one for each moment
}

// State returns the moments.
func (o *Optimizer) State() []tensor.Tensor { return o.state }

// Restore leaves it to Step, which knows the model, to check that state fits.
func (o *Optimizer) Restore(state []tensor.Tensor) error {
	o.state = state
	return tensor.Check(state)
}

// Step overwrites mean with the next values of global. A value that is not finite, as in an attention
// mask, stays as it is.
func (o *Optimizer) Step(round int, global, mean []tensor.Tensor) ([]tensor.Tensor, error) {
	if o.rule == nil {
		return mean, nil
	}
	mean, err := tensor.Match(mean, global)
	if err != nil {
		return nil, fmt.Errorf("the mean does not fit the model: %w", err)
	}
	if err := o.Prepare(global); err != nil {
		return nil, err
	}
	rule := o.rule(o.settings, round)
	var before, after [chunk]float64
	var moments [2][chunk]float64
	for i, t := range global {
		state := o.state[i*len(o.moments):][:len(o.moments)]
		for from := 0; from < t.Len(); from += chunk {
			n := t.ReadFloats(before[:], from)
			mean[i].ReadFloats(after[:], from)
			for k, s := range state {
				s.ReadFloats(moments[o.moments[k]][:], from)
			}
			for j := range n {
				if !(math.Abs(before[j]) <= math.MaxFloat64) {
					after[j] = before[j]
					continue
				}
				step, m, v := rule(after[j]-before[j], moments[first][j], moments[second][j])
				after[j], moments[first][j], moments[second][j] = before[j]+step, m, v
			}
			for k, s := range state {
				s.WriteFloats(moments[o.moments[k]][:], from)
			}
			if f, ok := half.Of(t.DType); ok {
				f.Write(mean[i].Data, t.Data, after[:n], from, half.Step.In(round))
			} else {
				mean[i].WriteFloats(after[:], from)
			}
		}
	}
	return mean, nil
}

// Prepare starts the moments at zero, or checks that those it has belong to model.
func (o *Optimizer) Prepare(model []tensor.Tensor) error {
	var layout []tensor.Tensor
	for _, t := range model {
		dtype := tensor.Float32 // 16 bits cannot hold the square of a small delta
		if t.DType == tensor.Float64 {
			dtype = tensor.Float64
		}
		for _, moment := range o.moments {
			layout = append(layout, tensor.Tensor{Name: prefixes[moment] + t.Name, DType: dtype, Shape: t.Shape})
		}
	}
	if len(o.state) == 0 {
		for _, t := range layout {
			o.state = append(o.state, tensor.Zeros(t.Name, t.DType, t.Shape))
		}
	}
	state, err := tensor.Match(o.state, layout)
	if err != nil {
		return fmt.Errorf("the state of %s is from another model, or other buffers: %w", o.name, err)
	}
	o.state = state
	return nil
}
