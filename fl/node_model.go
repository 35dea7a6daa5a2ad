package fl

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/fl/internal/edition"
	"github.com/nfsa-fl/nfsa/fl/internal/shelf"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/tensor"
)

var errOtherModel = errors.New("it does not have the hash that the task gives")

// A holding is the model that a client was last sent. Only the reading goroutine uses it, so it
// follows the server's messages in their order, whatever becomes of their tasks.
type holding struct {
	place shelf.Place
	named *wire.Model // as the server calls it, or nil if there is none
}

// receive returns the model of a task, which nobody may change, and keeps it if the server may refer to it.
func (h *holding) receive(task wire.Task, body []byte) (model shelf.Model, err error) {
	named := task.Model
	if named == nil || !named.Changes {
		model, err = decodeModel(task, body)
	} else {
		model, err = h.apply(body, named.Quick)
	}
	if err == nil && named != nil && !bytes.Equal(named.Hash, model.Hash[:]) {
		err = errOtherModel
	}
	if err != nil || named == nil {
		h.drop()
		return model, err
	}
	h.named = &wire.Model{Round: named.Round, Hash: named.Hash}
	return h.place.Put(model), nil
}

func decodeModel(task wire.Task, body []byte) (model shelf.Model, err error) {
	model.Tensors, _, err = tensor.Decode(body)
	if model.Packed = true; err == nil && (task.Model != nil || task.Aggregation != Plain{}.name()) {
		model.Hash = edition.Hash(model.Tensors, task.Model != nil && task.Model.Quick)
	}
	return model, err
}

func (h *holding) apply(changes []byte, quick bool) (shelf.Model, error) {
	base := h.place.Get()
	switch {
	case base.Tensors == nil:
		return base, errors.New("this client holds none to change")
	case len(changes) == 0:
		return base, nil
	}
	tensors, err := edition.Apply(base.Tensors, changes)
	if err != nil {
		return shelf.Model{}, err
	}
	for i, t := range tensors {
		if base.Packed && len(t.Data) > 0 && &t.Data[0] == &base.Tensors[i].Data[0] {
			tensors[i] = t.Clone()
		}
	}
	return shelf.Model{Tensors: tensors, Hash: edition.Hash(tensors, quick)}, nil
}

func (h *holding) drop() {
	h.place.Clear()
	h.named = nil
}

// fetch asks for a task once more, with the whole model.
func (s *session) fetch(ctx context.Context, m *wire.Message, round int, cause error) {
	s.log.Info("asking for the whole model", "task", m.Kind.String(), "round", round, "reason", fmt.Errorf("the changed model: %w", cause))
	_, _ = s.conn.Send(ctx, wire.KindFetch, m.ID, nil) // serve notices a broken connection
}
