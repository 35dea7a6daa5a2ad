package quantize

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"unicode/utf8"

	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	maxWeightBits = 40
	maxWeight     = 1 << maxWeightBits
	minWeight     = 0x1p-20
	maxMetricName = 255 // bytes
)

// An Update is what one client has to report after a round.
type Update struct {
	// Tensors is the client's model after training: the global model's names, types and shapes,
	// in any order. An Inf or NaN is allowed only where the global model has the same one. A
	// tensor that is left out is one that the client does not share: see [tensor.MatchSome].
	Tensors []tensor.Tensor
	// Weight is usually the number of examples. It must lie between 2^-20 and 2^40.
	Weight float64
	// Metrics are averaged by Weight. Their names, of 1 to 255 bytes, are not secret.
	Metrics map[string]float64
	// Seed drives the stochastic rounding of narrow slots. It should differ between clients.
	Seed uint64
	// Guard is a new random key, against a server that may choose its bounds to single a client out.
	// Rounding noise then comes from it, and not from Seed. And a tensor is refused if a bound has
	// lowered its weight to next to nothing: the client would pass for a survivor, and hide nobody.
	Guard *[32]byte
}

// Check reports why [Layout.Encode] would refuse u for model, whatever the layout. No error holds
// a value of the update, so a client may show it to the server.
func (u Update) Check(model []tensor.Tensor) error {
	local, err := u.match(model, metricsLimit)
	if err != nil {
		return err
	}
	var spans []span
	for i, t := range model {
		spans = appendSpans(spans, i, t.Len())
	}
	_, err = peaks(local, model, spans, func(int) bool { return true })
	return err
}

// MetricNames returns the names of u's metrics in order, for the server's [MetricNames].
func (u Update) MetricNames() []string { return slices.Sorted(maps.Keys(u.Metrics)) }

// match checks everything but the tensors' values, and returns the tensors in model's order, with
// a gap for each that is left out.
func (u Update) match(model []tensor.Tensor, maxMetrics int) ([]tensor.Tensor, error) {
	switch {
	case u.Weight == 0:
		return nil, errors.New("the client has no examples: num-examples is 0")
	case !(u.Weight >= minWeight && u.Weight <= maxWeight):
		return nil, errors.New("num-examples must be a positive number, from 2^-20 to 2^40")
	case len(u.Metrics) > maxMetrics:
		return nil, fmt.Errorf("the client reports %d metrics and the round has room for %d: report fewer, or raise the server's limit",
			len(u.Metrics), maxMetrics)
	}
	for _, name := range u.MetricNames() {
		if err := u.checkMetric(name); err != nil {
			return nil, err
		}
	}
	return tensor.MatchSome(u.Tensors, model)
}

func (u Update) checkMetric(name string) error {
	switch value := u.Metrics[name]; {
	case !validName(name):
		return fmt.Errorf("metric %.40q needs a name of 1 to %d bytes of UTF-8", name, maxMetricName)
	case !finite(value):
		return fmt.Errorf("metric %q is NaN or Inf", name)
	case math.Abs(value*u.Weight) > maxMetric:
		return fmt.Errorf("metric %q is too large: times num-examples, it must be at most 2^96", name)
	}
	return nil
}

func validName(name string) bool {
	return name != "" && len(name) <= maxMetricName && utf8.ValidString(name)
}

// peaks returns the [peakOf] each tensor.
func peaks(local, model []tensor.Tensor, spans []span, oneSlot func(tensor int) bool) ([]float64, error) {
	ofSpan := make([]float64, len(spans))
	eachSpan(spans, forwards, func(i int, s span) {
		if !local[s.tensor].Absent() {
			ofSpan[i] = peakOf(s.of(local[s.tensor]), s.of(model[s.tensor]), oneSlot(s.tensor))
		}
	})
	ofTensor := make([]float64, len(model))
	for i, s := range spans {
		if !finite(ofSpan[i]) {
			return nil, diverged(model[s.tensor])
		}
		ofTensor[s.tensor] = max(ofTensor[s.tensor], ofSpan[i])
	}
	return ofTensor, nil
}

func diverged(t tensor.Tensor) error {
	return fmt.Errorf("tensor %q holds a NaN or Inf, or changed by an infinite amount: training has probably diverged", t.Name)
}

func finite(x float64) bool { return math.Abs(x) <= math.MaxFloat64 }
