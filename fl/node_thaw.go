package fl

import (
	"bytes"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/shelf"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/tensor"
)

var errNoUpdate = declined("it no longer has its update of this round")

// A taskName is the same in both sums of a round.
type taskName struct {
	round int
	hash  [32]byte
}

func taskOf(header wire.Task, model shelf.Model) taskName {
	return taskName{header.Round, taskHash(model.Hash, header.Config)}
}

// A surveyedUpdate is one whose peaks have gone to a survey, and whose values are yet to be asked for. It is
// the trainer's own memory.
type surveyedUpdate struct {
	task   taskName
	update Update
}

// recall returns the update for the sum after the survey. s may be nil.
func (s *surveyedUpdate) recall(kind wire.Kind, header wire.Task, model shelf.Model) (Update, error) {
	if s == nil || kind != wire.KindFit || s.task != taskOf(header, model) {
		return Update{}, errNoUpdate
	}
	return s.update, nil
}

// A keptUpdate is what a client needs of its last update, should a tensor that the sum left out as
// frozen have thawed. Unless this client has thawed one, it holds no values. It never has those
// of another tensor, so no server can get them into a second sum.
type keptUpdate struct {
	task     taskName
	examples int
	shared   []bool     // by place in the model
	changed  Parameters // likewise, with gaps
}

// keepUpdate returns nil if u does not fit the model.
func keepUpdate(header wire.Task, model shelf.Model, frozen []string, u Update) *keptUpdate {
	local, err := tensor.MatchSome(u.Parameters, model.Tensors)
	if err != nil {
		return nil
	}
	k := &keptUpdate{taskOf(header, model), u.NumExamples, make([]bool, len(local)), make(Parameters, len(local))}
	for i, t := range local {
		if k.shared[i] = !t.Absent(); k.shared[i] && slices.Contains(frozen, t.Name) && !bytes.Equal(t.Data, model.Tensors[i].Data) {
			k.changed[i] = t.Clone()
		}
	}
	return k
}

// recall returns the update for a second sum of the same task, with no metrics. k may be nil.
func (k *keptUpdate) recall(header wire.Task, model shelf.Model) (Update, error) {
	if k == nil || k.task != taskOf(header, model) {
		return Update{}, errNoUpdate
	}
	u := Update{NumExamples: k.examples}
	for i, t := range model.Tensors {
		if !k.changed[i].Absent() {
			t = k.changed[i]
		}
		if k.shared[i] {
			u.Parameters = append(u.Parameters, t)
		}
	}
	return u, nil
}

// performThaw is the rest of perform for a second sum. The trainer is not called.
func (c *client) performThaw(kind wire.Kind, header wire.Task, model shelf.Model) (upload, error) {
	u, err := c.kept.recall(header, model)
	if err != nil {
		return upload{}, err
	}
	o, err := c.parseUnchartered(kind, header, model)
	if err != nil {
		return upload{}, refusal(err)
	}
	if o.Private() != nil || o.Evaluate() {
		return upload{}, errOtherTask
	}
	sealed, err := c.secureSealer(o, header.Seed)(u)
	return sealed, refusal(err)
}
