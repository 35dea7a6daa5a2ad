// Package plainmean takes the weighted mean of unmasked updates as they arrive, with a result
// that does not depend on their order.
package plainmean

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/tensor"
)

// A sum has about 106 bits, in two floats. Only an error in the last of those can depend on the
// order of the terms, and rounding to a float64 takes it away.
type sum struct{ high, low float64 }

// add is Knuth's two-sum.
func (s *sum) add(x float64) {
	total := s.high + x
	part := total - s.high
	s.low += (s.high - (total - part)) + (x - part)
	s.high = total
}

func (s sum) value() float64 { return s.high + s.low }

type metric struct {
	sum
	reports int
}

// A Mean sums changes from a global model, so a value that nobody changes keeps its bits.
// It is not safe for concurrent use.
type Mean struct {
	global  []tensor.Tensor
	changes [][]sum
	metrics map[string]metric
	weight  sum
	updates int
}

// New starts a mean over the tensors of global, which may be none.
func New(global []tensor.Tensor) *Mean {
	m := &Mean{global: global, metrics: map[string]metric{}}
	for _, t := range global {
		m.changes = append(m.changes, make([]sum, t.Len()))
	}
	return m
}

const batch = 512

// Add adds an update whose tensors match the global ones.
func (m *Mean) Add(tensors []tensor.Tensor, weight float64, metrics map[string]float64) {
	var local, global [batch]float64
	for i, changes := range m.changes {
		for at := 0; at < len(changes); at += batch {
			m.global[i].ReadFloats(global[:], at)
			for j, x := range local[:tensors[i].ReadFloats(local[:], at)] {
				if finite(global[j]) {
					changes[at+j].add(float64(weight * (x - global[j]))) // the conversion forbids a fused multiply-add
				}
			}
		}
	}
	for name, value := range metrics {
		total := m.metrics[name]
		total.add(float64(weight * value))
		total.reports++
		m.metrics[name] = total
	}
	m.weight.add(weight)
	m.updates++
}

// Tensors returns the mean in the global tensors' types.
func (m *Mean) Tensors() ([]tensor.Tensor, error) {
	mean := make([]tensor.Tensor, len(m.global))
	weight := m.weight.value()
	var value [1]float64
	for i, global := range m.global {
		mean[i] = global.Clone()
		for at, total := range m.changes[i] {
			change := total.value() / weight
			if !global.DType.IsFloat() {
				change = math.RoundToEven(change)
			}
			if !finite(change) {
				return nil, fmt.Errorf("the sum of tensor %q overflows", global.Name)
			}
			if change != 0 {
				global.ReadFloats(value[:], at)
				value[0] += change
				mean[i].WriteFloats(value[:], at)
			}
		}
	}
	return mean, nil
}

// Metrics returns the mean of each metric that every update had, and the names of the others.
func (m *Mean) Metrics() (means map[string]float64, omitted []string) {
	means = map[string]float64{}
	for _, name := range slices.Sorted(maps.Keys(m.metrics)) {
		total := m.metrics[name]
		if mean := total.value() / m.weight.value(); total.reports == m.updates && finite(mean) {
			means[name] = mean
		} else {
			omitted = append(omitted, name)
		}
	}
	return means, omitted
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }
