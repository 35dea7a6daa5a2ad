package fl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/shelf"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
)

// trainerGrace is the time that Join gives a cancelled trainer before it returns without it.
const trainerGrace = 5 * time.Second

// A client is the training side of a node. It works on one task at a time.
type client struct {
	*node
	trainer Trainer
	masker  atomic.Pointer[secagg.Client]
	cancel  context.CancelCauseFunc // of the latest task; only the reading goroutine uses it
	held    holding
	broken  *download   // likewise
	sealing atomic.Bool // the trainer's update is being read
	sending atomic.Bool // an upload is on its way

	busy  chan struct{} // held while a task is worked on; guards the fields below
	stuck atomic.Bool   // the task that holds busy has already made another one give up

	timed chan struct{} // held while a trainer works against UploadAfter, which may be beyond its task

	arrived        time.Time // when the task had come in whole
	trained        bool
	warned         string
	warnedOfBudget bool
	spent          spentTask
	kept           *keptUpdate     // of the last task, if its sum left frozen tensors out
	surveyed       *surveyedUpdate // of the last task, if it was a survey
}

func newClient(n *node, trainer Trainer) (*client, error) {
	c := &client{node: n, trainer: trainer, cancel: func(error) {}, busy: make(chan struct{}, 1), timed: make(chan struct{}, 1)}
	c.held.place.Server = n.server.String()
	return c, cmp.Or(n.config.checkTrainer(trainer), c.drawKey())
}

func (c *client) drawKey() error {
	masker, err := secagg.NewClient()
	c.masker.Store(masker)
	return err
}

// startTask replaces the task under way with m. The task's goroutine ends with its trainer call.
func (s *session) startTask(ctx context.Context, m *wire.Message) error {
	if s.client == nil {
		return fmt.Errorf("the server sent a decryptor a task to %s", m.Kind)
	}
	s.client.cancel(nil)
	s.task = m.ID
	start := time.Now()
	var task wire.Task
	if err := m.Header(&task); err != nil {
		return err
	}
	body, err := s.download(ctx, m, task)
	if err != nil {
		return err
	}
	var model shelf.Model
	var unusable error
	if m.Kind != wire.KindInit {
		model, unusable = s.client.held.receive(task, body)
	}
	arrived := time.Now()
	if s.party != nil {
		start = arrived // or a slow download would hurry this one trainer
	}
	ctx, s.client.cancel = context.WithCancelCause(ctx)
	ctx, cancel := context.WithDeadline(ctx, start.Add(timeout(task.TimeoutMillis)))

	go func() {
		defer cancel()
		defer model.Rest()
		if unusable != nil && task.Model != nil && (task.Model.Changes || task.Model.Skipped != 0) {
			s.fetch(ctx, m, task.Round, unusable)
			return
		}
		err := s.client.inTurn(ctx, timeout(task.TimeoutMillis)/2, func() error {
			if unusable != nil {
				return Decline("the server's model: " + unusable.Error())
			}
			s.client.arrived = arrived
			defer s.client.sealing.Store(false)
			u, err := s.client.perform(ctx, m.Kind, task, model)
			if err != nil {
				return err
			}
			return s.send(ctx, m.ID, task.Round, u)
		})
		switch {
		case err == nil:
			s.log.Info("task done", "task", m.Kind.String(), "round", task.Round, "seconds", seconds(time.Since(start)))
		case errors.Is(err, charter.ErrLedger):
			s.decline(ctx, m.ID, err)
		case errors.Is(ctx.Err(), context.DeadlineExceeded):
			s.log.Warn("task missed its deadline", "task", m.Kind.String(), "round", task.Round, "timeout", timeout(task.TimeoutMillis), "reason", err)
		case ctx.Err() == nil:
			s.logDecline(m.Kind, task.Round, err)
			s.decline(ctx, m.ID, forServer(err))
		}
	}()
	return nil
}

func (s *session) send(ctx context.Context, id uint32, round int, u upload) error {
	s.client.sending.Store(true)
	defer s.client.sending.Store(false)
	defer showProgress(func() { logProgress(s.log, "uploading", round, &s.conn.Sending) })()
	_, err := s.conn.SendBody(ctx, wire.KindUpload, id, u.header, u.body)
	return err
}

// inTurn calls work once the trainer is free. A trainer that hangs costs the run one wait, and
// after that the client declines at once.
func (c *client) inTurn(ctx context.Context, patience time.Duration, work func() error) (err error) {
	if c.stuck.Load() {
		patience = min(patience, 10*time.Millisecond)
	}
	select {
	case c.busy <- struct{}{}:
	default:
		select {
		case c.busy <- struct{}{}:
		case <-time.After(patience):
			c.stuck.Store(true)
			return Decline("its trainer is still busy with an earlier task")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	c.stuck.Store(false)
	defer func() { <-c.busy }()
	defer contain(&err)
	if err := ctx.Err(); err != nil {
		return err
	}
	return work()
}

// awaitTrainer gives up on a trainer, but not on the reading of its update, which ends with its task: the
// caller may free that memory next.
func (c *client) awaitTrainer() {
	grace := time.After(trainerGrace)
	for _, held := range []chan struct{}{c.busy, c.timed} {
		select {
		case held <- struct{}{}:
		case <-grace:
			if c.sealing.Load() {
				c.busy <- struct{}{}
			}
			return
		}
	}
}

// refusal makes an error of the node's own, or nil, into one that the server may read.
func refusal(err error) error {
	if err == nil || errors.Is(err, charter.ErrLedger) {
		return err
	}
	return Decline(err.Error())
}

// forServer returns the part of err that the server may know.
func forServer(err error) error {
	var reason declined
	if errors.As(err, &reason) {
		return reason
	}
	return errors.New("its trainer failed: the client's log has the cause")
}
