package fl

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/shelf"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/spool"
	"github.com/nfsa-fl/nfsa/secagg"
)

// maxTries lets a task that was cut short by a lost connection be trained again.
const maxTries = 2

// A spentTask is the last one that a client has written into its ledger. After a lost connection
// the server may set it again, but no other for its round. Its upload is never made anew.
type spentTask struct {
	offer    []byte
	hash     [32]byte
	accepted *charter.Offer // nil once the trainer has finished
	model    shelf.Model    // to which accepted refers
	tries    int
	upload   upload // without a body until there is one
}

// performChartered is the rest of perform, under a charter.
func (c *client) performChartered(ctx context.Context, kind wire.Kind, header wire.Task, task Task, model shelf.Model) (_ upload, err error) {
	terms, last := charterTask(header, model.Tensors, model.Hash, task.Config), &c.spent
	again := bytes.Equal(header.Offer, last.offer) && terms.Hash == last.hash
	if again && last.upload.body != nil {
		return last.upload, nil
	}
	offer := last.accepted
	if !again || offer == nil || last.tries == maxTries {
		if offer, err = c.accept(header, terms); err != nil {
			return upload{}, refusal(err)
		}
	} else {
		defer last.model.Rest()
		model = last.model
	}
	if err := cmp.Or(c.checkHeader(kind, header, offer), c.checkPrivate(header, offer.Private()), ctx.Err()); err != nil {
		return upload{}, refusal(err)
	}
	if err := offer.Spend(); err != nil {
		return upload{}, refusal(err)
	}
	if !again {
		*last = spentTask{offer: header.Offer, hash: terms.Hash}
	}
	last.accepted, last.model, last.tries = nil, shelf.Model{}, last.tries+1
	u, err := c.trainFor(ctx, offer, kind, header, task, model)
	if err == nil {
		last.upload, err = c.preserve(u)
	} else if ctx.Err() != nil {
		last.accepted, last.model = offer, model
	}
	return last.upload, err
}

// preserve returns an upload that can be sent again. A stream cannot be, so its bytes go to disk first.
func (c *client) preserve(u upload) (upload, error) {
	stream, ok := u.body.(*secagg.Stream)
	if !ok {
		return u, nil
	}
	start := time.Now()
	kept, err := c.spool(stream)
	if err != nil {
		return upload{}, refusal(err)
	}
	return upload{wire.Upload{MaskMicros: time.Since(start).Microseconds()}, kept}, nil
}

func (c *client) spool(stream *secagg.Stream) (wire.Body, error) {
	kept := spool.New(stream.Size())
	if _, err := stream.WriteTo(kept); err != nil {
		return nil, err
	}
	c.warnOfSpool(kept)
	return kept, nil
}

func (c *client) accept(header wire.Task, task charter.Task) (*charter.Offer, error) {
	if header.Aggregation != (NFSA{}).name() {
		return nil, charter.Breach{Term: "aggregation", Detail: "the server asks for a result without secure aggregation"}
	}
	return c.party.Accept(header.Offer, task)
}

// checkHeader holds what the task's hash leaves out against the offer and the charter.
func (c *client) checkHeader(kind wire.Kind, header wire.Task, offer *charter.Offer) error {
	if offer.Number() != header.Round || offer.Evaluate() != (kind == wire.KindEvaluate) {
		return errOtherTask
	}
	if seed := c.config.Charter.Seed(header.Round, c.config.Name); header.Seed != seed {
		return charter.Breach{Term: "id", Detail: fmt.Sprintf("the task's seed is %d, and the one that follows from the charter is %d", header.Seed, seed)}
	}
	return nil
}
