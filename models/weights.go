package models

import (
	"fmt"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/models/internal/nn"
	"github.com/nfsa-fl/nfsa/tensor"
)

func dtype(p *nn.Param) tensor.DType {
	if p.Role == nn.Counter {
		return tensor.Int64
	}
	return tensor.Float32
}

// bytesOf returns the memory of p's values. Copying bytes works whatever their alignment.
func bytesOf(p *nn.Param) []byte { return tensor.New(p.Name, p.Shape, p.Value).Data }

// match returns weights in the order of m.params, or the first way in which they differ.
func (m *Model) match(weights []tensor.Tensor) ([]tensor.Tensor, error) {
	want := make([]tensor.Tensor, len(m.params))
	for i, p := range m.params {
		want[i] = tensor.Tensor{Name: p.Name, DType: dtype(p), Shape: p.Shape}
	}
	ordered, err := tensor.Match(weights, want)
	if err != nil {
		return nil, fmt.Errorf("the weights do not fit model %q for %s: %w", m.name, m.schema, err)
	}
	return ordered, nil
}

// checkFinite tells weights that were bad at the start from training that has diverged.
func checkFinite(weights []tensor.Tensor) error {
	var values [512]float64
	for _, t := range weights {
		for at := 0; t.DType.IsFloat() && at < t.Len(); at += len(values) {
			for _, v := range values[:t.ReadFloats(values[:], at)] {
				if !(math.Abs(v) <= math.MaxFloat64) {
					return fmt.Errorf("tensor %q holds %v before any training: start from weights that are finite", t.Name, v)
				}
			}
		}
	}
	return nil
}

// export returns a copy of the network's state, in the order of start, which is what it was
// before the given number of steps.
func export(net *nn.Network, start []tensor.Tensor, steps int) []tensor.Tensor {
	weights := make([]tensor.Tensor, len(start))
	for i, t := range start {
		weights[i] = t.Clone()
		p := net.Params[slices.IndexFunc(net.Params, func(p *nn.Param) bool { return p.Name == t.Name })]
		if p.Role == nn.Counter {
			count, _ := tensor.Values[int64](weights[i])
			count[0] += int64(steps)
		} else {
			copy(weights[i].Data, bytesOf(p))
		}
	}
	return weights
}
