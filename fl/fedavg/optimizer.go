package fedavg

import (
	"fmt"

	"github.com/nfsa-fl/nfsa/fl"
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

// An optimizer applies a rule to every value of a model.
type optimizer struct {
	name    string
	moments []int // those that the rule uses
	rule    func(round int) rule
	state   fl.Parameters // for each of the model's tensors, one for each moment
}

func (o *optimizer) Name() string { return o.name }

func (o *optimizer) State() fl.Parameters { return o.state }

// Restore leaves it to Step, which knows the model, to check that state fits.
func (o *optimizer) Restore(state fl.Parameters) error {
	o.state = state
	return tensor.Check(state)
}

func (o *optimizer) Step(round int, global, mean fl.Parameters) (fl.Parameters, error) {
	mean, err := tensor.Match(mean, global)
	if err != nil {
		return nil, fmt.Errorf("the mean does not fit the model: %w", err)
	}
	if err := o.prepare(global); err != nil {
		return nil, fmt.Errorf("the state of %s is from another model, or other buffers: %w", o.name, err)
	}
	rule := o.rule(round)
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
				step, m, v := rule(after[j]-before[j], moments[first][j], moments[second][j])
				after[j], moments[first][j], moments[second][j] = before[j]+step, m, v
			}
			for k, s := range state {
				s.WriteFloats(moments[o.moments[k]][:], from)
			}
			mean[i].WriteFloats(after[:], from)
		}
	}
	return mean, nil
}

// prepare starts the moments at zero, or checks that those it has belong to model.
func (o *optimizer) prepare(model fl.Parameters) error {
	var layout fl.Parameters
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
	if err == nil {
		o.state = state
	}
	return err
}
