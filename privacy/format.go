package privacy

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	// version follows that of a quantize.Layout, whose place in an offer this takes.
	version       = 2
	maxLayoutSize = 64 << 10
)

// terms are a layout as it travels, after its version.
type terms struct {
	Plan
	Norm     float64 `json:"norm"`
	Rotation *uint64 `json:"rotation,omitempty"`
}

// Bytes returns what a client needs, besides the model and the slots, to rebuild l with [ParseLayout].
func (l *Layout) Bytes() []byte {
	text, _ := json.Marshal(terms{l.plan, l.Clip(), l.rotation}) // every number has been checked to be finite
	return append([]byte{version}, text...)
}

// IsLayout reports whether data is for [ParseLayout], and not for package quantize.
func IsLayout(data []byte) bool { return len(data) > 0 && data[0] == version }

// ParseLayout returns the layout that data describes, which need not be trusted. The client works
// out the steps and its noise for itself, so they do give the layout's [Layout.Charge].
func ParseLayout(data []byte, model []tensor.Tensor, evaluate bool, slots Slots) (*Layout, error) {
	t, err := parseTerms(data)
	if err != nil {
		return nil, err
	}
	return NewLayout(model, Sum{Plan: &t.Plan, Evaluate: evaluate, Norm: Norm{Value: t.Norm}, Rotation: t.Rotation}, slots)
}

func parseTerms(data []byte) (t terms, err error) {
	if !IsLayout(data) || len(data) > maxLayoutSize {
		return t, errors.New("the private layout has another version, or is too long")
	}
	decoder := json.NewDecoder(bytes.NewReader(data[1:]))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&t); err != nil {
		return t, fmt.Errorf("the private layout is malformed, or from a later release: %.200s", err.Error())
	}
	return t, nil
}
