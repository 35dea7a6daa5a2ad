package bench

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Updates are a global model, and what each client makes of it.
type Updates struct {
	global []float32
	// Clients take the trained models in turn, so that memory need not follow their number. Their
	// weights differ, and with them their vectors.
	trained [][]float32
	weights []float64
}

// MakeUpdates makes up a model of values within ±0.1, which the clients move by up to 0.01.
func MakeUpdates(length, clients int) (Updates, error) {
	if err := checkSize(length, clients); err != nil {
		return Updates{}, err
	}
	rng := rand.New(rand.NewPCG(1, 2))
	moved := func(from []float32, most float32) []float32 {
		to := make([]float32, length)
		for i, x := range from {
			to[i] = x + most*(2*rng.Float32()-1)
		}
		return to
	}
	u := Updates{global: moved(make([]float32, length), 0.1)}
	for range 3 {
		u.trained = append(u.trained, moved(u.global, 0.01))
	}
	for client := range clients {
		u.weights = append(u.weights, float64(50+client*37%200))
	}
	return u, nil
}

// LoadUpdates reads the tensors "global", "trained" and "weights" from a file, as
// docs/figures/benchmarks.md describes them.
func LoadUpdates(path string) (Updates, error) {
	tensors, err := tensor.Load(path)
	if err != nil {
		return Updates{}, err
	}
	u, err := fromTensors(tensors)
	if err != nil {
		return Updates{}, fmt.Errorf("%s: %w", path, err)
	}
	return u, nil
}

func fromTensors(tensors []tensor.Tensor) (u Updates, err error) {
	named := map[string]tensor.Tensor{}
	for _, t := range tensors {
		named[t.Name] = t
	}
	global, trained, weights := named["global"], named["trained"], named["weights"]
	switch {
	case global.DType != tensor.Float32 || len(global.Shape) != 1:
		return u, fmt.Errorf("the updates need a float32 tensor %q of shape [length]", "global")
	case trained.DType != tensor.Float32 || len(trained.Shape) != 2 || trained.Shape[0] < 1 || trained.Shape[1] != global.Len():
		return u, fmt.Errorf("the updates need a float32 tensor %q of shape [models %d]", "trained", global.Len())
	case len(weights.Shape) != 1:
		return u, fmt.Errorf("the updates need a tensor %q of shape [clients]", "weights")
	}
	if err := checkSize(global.Len(), weights.Len()); err != nil {
		return u, err
	}
	if u.global, err = tensor.Values[float32](global); err != nil {
		return u, err
	}
	rows, err := tensor.Values[float32](trained)
	if err != nil {
		return u, err
	}
	u.trained, u.weights = slices.Collect(slices.Chunk(rows, len(u.global))), make([]float64, weights.Len())
	weights.ReadFloats(u.weights, 0)
	for client := range u.weights {
		if err := u.of(client).Check(model(u.global)); err != nil {
			return u, fmt.Errorf("client %d: %w", client, err)
		}
	}
	return u, nil
}

func checkSize(length, clients int) error {
	const maxLength = 1 << 27 // keeps a run within about 8 GB
	switch {
	case length < 1 || length > maxLength:
		return fmt.Errorf("the length is %d: give 1 to %d values", length, maxLength)
	case clients < 2 || clients > math.MaxUint16:
		return fmt.Errorf("a round of %d clients is not possible: give 2 to %d", clients, math.MaxUint16)
	}
	return nil
}

// of returns a client's update.
func (u Updates) of(client int) quantize.Update {
	weight := u.weights[client]
	return quantize.Update{
		Tensors: model(u.trained[client%len(u.trained)]),
		Weight:  weight,
		Metrics: map[string]float64{"loss": 1 / weight, "accuracy": 1 - 1/weight},
		Seed:    uint64(client),
	}
}

// head returns the updates of the model's first value.
func (u Updates) head() Updates {
	h := Updates{global: u.global[:1], weights: u.weights}
	for _, row := range u.trained {
		h.trained = append(h.trained, row[:1])
	}
	return h
}

// ranges returns what a round of the same updates would have left for the next one.
func (u Updates) ranges(survivors int) quantize.Ranges {
	peaks := make([]float64, len(u.trained))
	for k, row := range u.trained {
		for i, x := range row {
			if d := math.Abs(float64(x - u.global[i])); d > peaks[k] {
				peaks[k] = d
			}
		}
	}
	var root float64
	for client, weight := range u.weights[:survivors] {
		root = math.Hypot(root, weight*peaks[client%len(peaks)])
	}
	return quantize.Ranges{"w": {Bound: max(4*root, 0x1p-100), Usual: root * min(1, 2/math.Sqrt(float64(survivors)))}}
}

// A distance is that of a model from the true mean, at its worst and as a root mean square. The true
// mean's own change, and its size, are root mean squares too.
type distance struct{ worst, rms, change, size float64 }

// distance compares mean with the survivors' weighted mean in float64.
func (u Updates) distance(mean []float32, survivors int) (off distance) {
	weights := make([]float64, len(u.trained))
	var total float64
	for client, weight := range u.weights[:survivors] {
		weights[client%len(weights)] += weight
		total += weight
	}
	for i, got := range mean {
		var sum float64
		for k, weight := range weights {
			sum += weight * float64(u.trained[k][i])
		}
		want := sum / total
		d, change := math.Abs(float64(got)-want), want-float64(u.global[i])
		off = distance{max(off.worst, d), off.rms + d*d, off.change + change*change, off.size + want*want}
	}
	root := func(squares float64) float64 { return math.Sqrt(squares / float64(len(mean))) }
	return distance{off.worst, root(off.rms), root(off.change), root(off.size)}
}

func model(values []float32) []tensor.Tensor {
	return []tensor.Tensor{tensor.New("w", []int{len(values)}, values)}
}
