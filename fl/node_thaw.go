package fl

import (
	"bytes"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/shelf"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/tensor"
)

var errNoUpdate = declined("it no longer has its update of this round")

// A keptUpdate is what a client needs of its last update, should a tensor that the sum left out as
// frozen have thawed. Unless this client has thawed one, it holds no values. It never has those
// of another tensor, so no server can get them into a second sum.
type keptUpdate struct {
	round    int
	task     [32]byte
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
	k := &keptUpdate{header.Round, taskHash(model.Hash, header.Config), u.NumExamples, make([]bool, len(local)), make(Parameters, len(local))}
	for i, t := range local {
		if k.shared[i] = !t.Absent(); k.shared[i] && slices.Contains(frozen, t.Name) && !bytes.Equal(t.Data, model.Tensors[i].Data) {
			k.changed[i] = t.Clone()
		}
	}
	return k
}

// recall returns the update for a second sum of the same task, with no metrics. k may be nil.
func (k *keptUpdate) recall(header wire.Task, model shelf.Model) (Update, error) {
	if k == nil || k.round != header.Round || k.task != taskHash(model.Hash, header.Config) {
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
func (c *client) performThaw(kind wire.Kind, header wire.Task, model shelf.Model) (wire.Upload, [][]byte, error) {
	u, err := c.kept.recall(header, model)
	if err != nil {
		return wire.Upload{}, nil, err
	}
	o, err := c.parseUnchartered(kind, header, model)
	if err != nil {
		return wire.Upload{}, nil, refusal(err)
	}
	if o.Private() != nil || o.Evaluate() {
		return wire.Upload{}, nil, errOtherTask
	}
	upload, pieces, err := c.secureSealer(o, header.Seed)(u)
	return upload, pieces, refusal(err)
}
