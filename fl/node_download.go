package fl

import (
	"context"
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/spool"
)

// namesRoom is more than all that a task's body has besides values.
const namesRoom = 32 << 20

// A download is the body of a task, as far as it has come. It outlasts a connection that breaks.
type download struct {
	model *wire.Model // nil if the task names none
	size  int64
	body  *spool.Spool
}

// partial describes d, which may be nil, to the server.
func (d *download) partial() *wire.Partial {
	if d == nil || d.model == nil || d.body.Size() == 0 {
		return nil
	}
	return &wire.Partial{Hash: d.model.Hash, Changes: d.model.Changes, Size: d.size, Bytes: d.body.Size()}
}

// download returns the body of a task, or nil if the server goes on with one that the client lacks.
func (s *session) download(ctx context.Context, m *wire.Message, task wire.Task) (*spool.Spool, error) {
	if c := s.config.Charter; c != nil && m.Body > 8*int64(c.TermsWithoutRoster().Model.Values)+namesRoom {
		return nil, wire.Refuse(charter.Breach{Term: "model.values", Detail: fmt.Sprintf("the server sends a model of %d bytes", m.Body)})
	}
	d := s.client.broken
	s.client.broken = nil
	if task.Model == nil || task.Model.Skipped == 0 {
		d = &download{task.Model, m.Body, spool.New(m.Body)}
	} else if p := d.partial(); p.Starts(task.Model, task.Model.Skipped+m.Body) && p.Bytes == task.Model.Skipped {
		s.log.Info("going on with a download that broke off", "round", task.Round, "percent", 100*p.Bytes/p.Size)
		s.conn.Receiving.Resume(p.Bytes)
	} else {
		return nil, nil
	}
	tidy(d.size)

	defer showProgress(func() { logProgress(s.log, "downloading the model", task.Round, &s.conn.Receiving) })()
	var scratch []byte
	for d.body.Size() < d.size {
		n := int(min(d.size-d.body.Size(), wire.ChunkSize))
		err := d.body.Append(n, &scratch, func(piece []byte) error { return s.conn.ReadBody(ctx, piece) })
		if errors.Is(err, spool.ErrNoRoom) {
			return nil, wire.Refuse(fmt.Errorf("the model has %d bytes, and %w", d.size, err))
		} else if err != nil {
			s.client.broken = d
			return nil, err
		}
	}
	s.warnOfSpool(d.body)
	return d.body, nil
}

// warnOfSpool says so if something long has found no room on disk.
func (n *node) warnOfSpool(s *spool.Spool) {
	if err := s.Fault(); err != nil {
		n.log.Warn("this takes more memory than it should, since "+spool.ErrNoRoom.Error(), "reason", err)
	}
}

// tidy frees what is left of a client's last copy of a model of this size, unless that is too small to matter.
func tidy(modelSize int64) {
	if modelSize > spool.Least/4 {
		reclaim(modelSize)
	}
}
