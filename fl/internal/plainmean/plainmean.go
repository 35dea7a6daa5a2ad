// Package plainmean takes the weighted mean of unmasked updates as they arrive, with a result
// that does not depend on their order.
package plainmean

import (
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/half"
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
	total, weight sum
	reports       int
}

// A Mean sums changes from a global model, so a value that nobody changes keeps its bits.
// It is not safe for concurrent use.
type Mean struct {
	global  []tensor.Tensor
	changes [][]sum
	weights []sum // of each tensor
	metrics map[string]metric
	updates int
}

// New starts a mean over the tensors of global, which may be none.
func New(global []tensor.Tensor) *Mean {
	m := &Mean{global: global, weights: make([]sum, len(global)), metrics: map[string]metric{}}
	for _, t := range global {
		m.changes = append(m.changes, make([]sum, t.Len()))
	}
	return m
}

const batch = 512

// Add adds an update whose tensors come from [tensor.MatchSome].
func (m *Mean) Add(tensors []tensor.Tensor, weight float64, metrics map[string]float64) {
	var local, global [batch]float64
	for i, changes := range m.changes {
		if tensors[i].Absent() {
			continue
		}
		m.weights[i].add(weight)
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
		each := m.metrics[name]
		each.total.add(float64(weight * value))
		each.weight.add(weight)
		each.reports++
		m.metrics[name] = each
	}
	m.updates++
}

// Omit records metrics that an update had no value for.
func (m *Mean) Omit(names []string) {
	for _, name := range names {
		if _, ok := m.metrics[name]; !ok {
			m.metrics[name] = metric{}
		}
	}
}

// Tensors returns each tensor's mean over the updates that had it, in the global tensor's type.
// How a 16-bit one is rounded follows from the round's number.
func (m *Mean) Tensors(round int) ([]tensor.Tensor, error) {
	mean := make([]tensor.Tensor, len(m.global))
	var value [1]float64
	for i, global := range m.global {
		mean[i] = global.Clone()
		weight := m.weights[i].value()
		if weight == 0 {
			continue
		}
		f, short := half.Of(global.DType)
		for at, total := range m.changes[i] {
			change := total.value() / weight
			if !global.DType.IsFloat() {
				change = math.RoundToEven(change)
			}
			if !finite(change) {
				return nil, fmt.Errorf("the sum of tensor %q overflows", global.Name)
			}
			if change == 0 {
				continue
			}
			global.ReadFloats(value[:], at)
			if value[0] += change; short {
				f.Write(mean[i].Data, global.Data, value[:], at, half.Mean.In(round))
			} else {
				mean[i].WriteFloats(value[:], at)
			}
		}
	}
	return mean, nil
}

// Metrics returns the mean of each metric over the updates that had it, the names of those that
// some lacked, and the names of those without a mean. As under secure aggregation, a value that
// only one of several updates had is no mean.
func (m *Mean) Metrics() (means map[string]float64, partial, omitted []string) {
	means = map[string]float64{}
	for _, name := range slices.Sorted(maps.Keys(m.metrics)) {
		each := m.metrics[name]
		mean := each.total.value() / each.weight.value()
		if !finite(mean) || each.reports < min(m.updates, 2) {
			omitted = append(omitted, name)
			continue
		}
		means[name] = mean
		if each.reports < m.updates {
			partial = append(partial, name)
		}
	}
	return means, partial, omitted
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }
