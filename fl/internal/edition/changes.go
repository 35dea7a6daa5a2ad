package edition

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/step"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Changes start with a byte for each tensor: one of these, or a number of steps.
const (
	kept  = 0
	whole = 255
)

// Changes returns what turns the model with the given round and hash into e's, as pieces that share
// e's memory. It reports false if that model is of no help.
func (e *Edition) Changes(round int, hash []byte) (pieces [][]byte, ok bool) {
	if bytes.Equal(hash, e.Hash[:]) {
		return nil, true
	}
	if round >= e.Round { // of a round that was played again, or of another run
		return nil, false
	}
	ways := make([]byte, len(e.Model))
	pieces = [][]byte{ways}
	for i, t := range e.Model {
		first := slices.IndexFunc(e.steps[i], func(s taken) bool { return s.from <= round && round < s.to })
		switch {
		case e.Changed[i] <= round:
			ok = true
		case first >= 0 && round >= e.Round-MaxAge:
			ways[i], ok = byte(len(e.steps[i])-first), true
			for _, s := range e.steps[i][first:] {
				pieces = append(pieces, s.step)
			}
		default:
			ways[i], pieces = whole, append(pieces, t.Data)
		}
	}
	return pieces, ok
}

var errCut = errors.New("the changes are cut short")

// Apply returns base with changes, which need not be trusted, and leaves both as they are. The
// result has base's size, and shares the memory of the tensors that it keeps, and no other.
func Apply(base []tensor.Tensor, changes []byte) (model []tensor.Tensor, err error) {
	err = walk(base, changes, func(t tensor.Tensor, way int) error {
		if way == whole {
			t = t.Clone()
		}
		model = append(model, t)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return model, nil
}

// Each is [Apply] for a model that is too large to hold twice. It gives take one tensor after another,
// which may share the memory of base or of changes.
func Each(base []tensor.Tensor, changes []byte, take func(tensor.Tensor) error) error {
	return walk(base, changes, func(t tensor.Tensor, _ int) error { return take(t) })
}

func walk(base []tensor.Tensor, changes []byte, take func(t tensor.Tensor, way int) error) error {
	if len(changes) < len(base) {
		return errCut
	}
	ways, rest := changes[:len(base)], changes[len(base):]
	for i, t := range base {
		way, size := int(ways[i]), step.Size(t.Len())
		switch {
		case way == kept:
		case way == whole && len(rest) >= len(t.Data):
			t.Data, rest = rest[:len(t.Data)], rest[len(t.Data):]
		case way == whole || way <= MaxAge && len(rest) < way*size:
			return errCut
		case way > MaxAge:
			return fmt.Errorf("tensor %q has %d steps, and the limit is %d", t.Name, way, MaxAge)
		default:
			t = t.Clone()
			for range way {
				if err := step.Add(t, rest[:size]); err != nil {
					return err
				}
				rest = rest[size:]
			}
		}
		if err := take(t, way); err != nil {
			return err
		}
	}
	if len(rest) > 0 {
		return fmt.Errorf("the last %d bytes of the changes belong to no tensor", len(rest))
	}
	return nil
}
