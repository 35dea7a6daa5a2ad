package main

import (
	"math"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// nesterov applies Nesterov momentum to each round's mean change, and lowers the clients' learning
// rate as the run goes on. It takes models of float32.
type nesterov struct {
	momentum  float32
	lr, decay float64

	velocity fl.Parameters
}

// Name and Step make an fl.Strategy.
func (*nesterov) Name() string { return "nesterov" }

func (s *nesterov) Step(_ int, global, mean fl.Parameters) (fl.Parameters, error) {
	if len(s.velocity) == 0 {
		for _, t := range global {
			s.velocity = append(s.velocity, tensor.Zeros(t.Name, t.DType, t.Shape))
		}
	}
	velocities, err := tensor.Match(s.velocity, global) // a checkpoint may be of another model
	if err != nil {
		return nil, err
	}
	for i := range global {
		if err := s.stepTensor(global[i], mean[i], velocities[i]); err != nil {
			return nil, err
		}
	}
	return mean, nil
}

// stepTensor overwrites mean with the next values.
func (s *nesterov) stepTensor(global, mean, velocity tensor.Tensor) error {
	before, err := tensor.Values[float32](global)
	if err != nil {
		return err
	}
	after, _ := tensor.Values[float32](mean) // all three have one type
	v, _ := tensor.Values[float32](velocity)
	for i := range after {
		v[i] = s.momentum*v[i] + after[i] - before[i]
		after[i] += s.momentum * v[i]
	}
	return nil
}

// State and Restore make it fl.Stateful, so that its velocity is in each checkpoint.
func (s *nesterov) State() fl.Parameters { return s.velocity }

func (s *nesterov) Restore(state fl.Parameters) error {
	s.velocity = state
	return nil
}

// Configure makes it an fl.Configurer.
func (s *nesterov) Configure(round int, config fl.Config) {
	config["lr"] = s.lr * math.Pow(s.decay, float64(round-1))
}
