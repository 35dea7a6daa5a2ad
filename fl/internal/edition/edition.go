// Package edition follows a model from round to round, so that a client is sent only what it lacks.
// docs/spec/wire.md describes the format.
package edition

import (
	"bytes"
	"slices"

	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// MaxAge is the most rounds by which a client may be behind, and still be sent steps.
const MaxAge = 8

// An Edition is a model as the server hands it out. It never changes, and holds no earlier model:
// its steps are smaller than the tensors that they lead to.
type Edition struct {
	Model   []tensor.Tensor
	Hash    [32]byte
	Quick   bool  // see [Hash]
	Round   int   // the last that changed the model
	Changed []int // the same for each tensor

	steps [][]taken // for each tensor, those that lead to it without a gap
}

// A taken step leads from a tensor as one round left it to that of a later one.
type taken struct {
	from, to int
	step     []byte
}

// Hash is the one hash of a model that both sides take. A compact run takes the quick one.
func Hash(model []tensor.Tensor, quick bool) [32]byte {
	if quick {
		return stage.QuickHash(model)
	}
	return stage.Hash(model)
}

// New returns a model as it is after a round. changed is that of its saved Edition, if there is one.
func New(model []tensor.Tensor, round int, changed []int, quick bool) *Edition {
	if len(changed) != len(model) || slices.ContainsFunc(changed, func(r int) bool { return r < 0 || r > round }) {
		changed = slices.Repeat([]int{round}, len(model))
	}
	return &Edition{Model: model, Hash: Hash(model, quick), Quick: quick, Round: slices.Max(changed), Changed: changed, steps: make([][]taken, len(model))}
}

// Next returns the edition of a later round's model, which has the same names, types and shapes.
// steps, unless it is nil, has for each tensor the step that it took, or nil.
func (e *Edition) Next(round int, model []tensor.Tensor, steps [][]byte) *Edition {
	next := &Edition{Model: model, Quick: e.Quick, Round: round, Changed: slices.Clone(e.Changed), steps: make([][]taken, len(model))}
	for i, t := range model {
		switch {
		case bytes.Equal(t.Data, e.Model[i].Data):
			next.steps[i] = useful(e.steps[i], round, len(t.Data))
			continue
		case steps != nil && steps[i] != nil:
			next.steps[i] = useful(append(slices.Clip(e.steps[i]), taken{e.Changed[i], round, steps[i]}), round, len(t.Data))
		}
		next.Changed[i] = round
	}
	if slices.Equal(next.Changed, e.Changed) {
		return e
	}
	next.Hash = Hash(model, e.Quick)
	return next
}

// useful returns a copy of the latest steps, as far as they are recent and together smaller than their tensor.
func useful(steps []taken, round, size int) []taken {
	for len(steps) > 0 && (steps[0].to <= round-MaxAge || len(steps)*len(steps[0].step) >= size) {
		steps = steps[1:]
	}
	return append([]taken(nil), steps...)
}
