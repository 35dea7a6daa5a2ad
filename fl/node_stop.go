package fl

import (
	"context"
	"errors"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// ErrEnough is the [context.Cause] of a trainer's context when its sum has closed without it. See
// [ServerConfig.Enough].
var ErrEnough = errors.New("enough other clients were faster")

// stopTask gives up a task that has closed, and declines it once the client is free for another.
func (s *session) stopTask(ctx context.Context, id uint32) {
	if s.client == nil || id == 0 || id != s.task {
		return // a later task has overtaken the stop
	}
	if cancel := s.client.cancel; s.client.sending.Load() {
		time.AfterFunc(wire.StopGrace, func() { cancel(ErrEnough) })
	} else {
		cancel(ErrEnough)
	}
	s.log.Info("task stopped", "reason", ErrEnough)
	s.task = 0
	ctx, s.client.cancel = context.WithCancelCause(ctx)
	ctx, cancel := context.WithTimeout(ctx, maxTimeout)
	go func() {
		defer cancel()
		if s.client.awaitFree(ctx) {
			s.decline(ctx, id, ErrEnough)
		}
	}()
}

// awaitFree reports whether the client became free before ctx ended. With UploadAfter that is at the
// time of the upload, or a server could stop a task to learn how long its trainer takes.
func (c *client) awaitFree(ctx context.Context) bool {
	select {
	case c.busy <- struct{}{}:
	case <-ctx.Done():
		return false
	}
	wait := time.Until(c.arrived.Add(c.config.UploadAfter))
	<-c.busy
	select {
	case <-time.After(wait):
		return true
	case <-ctx.Done():
		return false
	}
}
