package fl

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/fl/internal/edition"
	"github.com/nfsa-fl/nfsa/fl/internal/shelf"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/spool"
)

var (
	errOtherModel = errors.New("it does not have the hash that the task gives")
	errNoStart    = errors.New("the server has left out its start, which this client does not have")
)

// A holding is the model that a client was last sent. Only the reading goroutine uses it, so it
// follows the server's messages in their order, whatever becomes of their tasks.
type holding struct {
	place shelf.Place
	named *wire.Model // as the server calls it, or nil if there is none
}

// receive returns the model of a task, which nobody may change, and keeps it if the server may refer to it.
func (h *holding) receive(task wire.Task, body *spool.Spool) (model shelf.Model, err error) {
	named := task.Model
	if model, err = h.assemble(task, body); err == nil && named != nil && !bytes.Equal(named.Hash, model.Hash[:]) {
		err = errOtherModel
	}
	if err != nil || named == nil {
		h.drop()
		return model, err
	}
	h.named = &wire.Model{Round: named.Round, Hash: named.Hash}
	return h.place.Put(model), nil
}

func (h *holding) assemble(task wire.Task, body *spool.Spool) (model shelf.Model, err error) {
	named := task.Model
	switch base := h.place.Get(); {
	case body == nil:
		return model, errNoStart
	case named == nil || !named.Changes:
		model, err = shelf.Decode(body)
	case body.Size() == 0 && base.Tensors != nil:
		return base, nil
	default:
		model, err = base.Apply(body)
	}
	if err == nil && (named != nil || task.Aggregation != Plain{}.name()) {
		model.Hash = edition.Hash(model.Tensors, named != nil && named.Quick)
		model.Rest()
	}
	return model, err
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
