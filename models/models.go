// Package models trains four small neural networks in pure Go: "cnn", "lenet5" and "resnet20"
// classify images, and "lstm" predicts the next character of a text.
//
// Make a [Model] with [New], get its first weights from [Model.Init], and pass them through
// [Model.Fit] and [Model.Evaluate]. Weights have the names and layouts of a PyTorch state dict.
package models

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/models/internal/nn"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Limits on the data, which bound the size of a model.
const (
	maxChannels = 16
	maxSide     = 512
	maxClasses  = 1 << 16
)

// A Model is an architecture fitted to one kind of data. It holds no weights, and is safe for
// concurrent use.
type Model struct {
	architecture
	schema     datasets.Schema
	params     []*nn.Param // for their descriptions: they have no values
	workspaces sync.Pool
}

// Names lists the models that [New] knows.
func Names() []string {
	var names []string
	for _, a := range architectures {
		names = append(names, a.name)
	}
	return names
}

// Infer names the quickest model that suits the data: "cnn" for grey images, "lenet5" for colour
// and "lstm" for text.
func Infer(schema datasets.Schema) (string, error) {
	a := cnn
	switch {
	case schema.Kind == datasets.Text:
		a = lstm
	case schema.Channels > 1 && lenet5.check(schema) == nil:
		a = lenet5
	}
	if err := a.check(schema); err != nil {
		return "", err
	}
	return a.name, nil
}

// New returns the model of that name, sized for the data.
func New(name string, schema datasets.Schema) (*Model, error) {
	for _, a := range architectures {
		if a.name != name {
			continue
		}
		if err := a.check(schema); err != nil {
			if other, _ := Infer(schema); other != "" {
				err = fmt.Errorf("%w: use model %q", err, other)
			}
			return nil, err
		}
		return &Model{architecture: a, schema: schema, params: a.layers(schema).Params()}, nil
	}
	return nil, fmt.Errorf("unknown model %.40q: choose from %s", name, strings.Join(Names(), ", "))
}

// Recognize returns the model that weights belong to, and checks that it suits the data and that
// they are finite. The number of classes comes from the weights, since one client's data may lack some.
func Recognize(weights []tensor.Tensor, schema datasets.Schema) (*Model, error) {
	for _, a := range slices.Backward(architectures) {
		for _, t := range weights {
			if t.Name != a.outputBias || len(t.Shape) != 1 {
				continue
			}
			schema.Classes = t.Shape[0]
			m, err := New(a.name, schema)
			if err != nil {
				return nil, err
			}
			if _, err := m.match(weights); err != nil {
				return nil, err
			}
			if err := checkFinite(weights); err != nil {
				return nil, err
			}
			return m, nil
		}
	}
	return nil, fmt.Errorf("the weights are not those of a built-in model (%s)", strings.Join(Names(), ", "))
}

// Name returns the name that [New] takes.
func (m *Model) Name() string { return m.name }

// Schema describes the data that m takes.
func (m *Model) Schema() datasets.Schema { return m.schema }

// Defaults returns options with which m learns.
func (m *Model) Defaults() Options { return m.defaults }

// Init returns random weights to start training from. They depend only on the seed.
func (m *Model) Init(seed uint64) []tensor.Tensor {
	rng := rand.New(rand.NewPCG(seed, initStream))
	weights := make([]tensor.Tensor, len(m.params))
	for i, p := range m.params {
		weights[i] = tensor.Zeros(p.Name, dtype(p), p.Shape)
		if p.Role == nn.Counter {
			continue
		}
		values, _ := tensor.Values[float32](weights[i])
		for j := range values {
			// The conversion forbids a fused multiply-add, which only some processors have.
			values[j] = float32(p.Mean + float64(p.Spread*(2*rng.Float64()-1)))
		}
	}
	return weights
}

// One seed may serve both purposes.
const (
	initStream = iota + 1
	shuffleStream
)
