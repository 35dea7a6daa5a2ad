package hub

import (
	"context"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// A debt is a task of a [Call] with Enough, from when it is sent until its node has replied in any way.
type debt struct {
	id   uint32
	due  time.Time     // a node that misses this says nothing
	sent chan struct{} // closed once the task has gone out, or failed to
}

// Busy reports whether p is still working on a task that closed without it.
func (p *Peer) Busy() bool {
	d := p.debt.Load()
	return d != nil && time.Now().Before(d.due)
}

// Free returns the number of connected clients that are not busy.
func (h *Hub) Free() (n int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, p := range h.peers {
		if p.Role == wire.RoleClient && !p.Busy() {
			n++
		}
	}
	return n
}

// owes returns p's debt for the task id, or nil.
func (p *Peer) owes(id uint32) *debt {
	if d := p.debt.Load(); d != nil && d.id == id {
		return d
	}
	return nil
}

// release ends p's debt for the task id, if it has one.
func (h *Hub) release(p *Peer, id uint32) {
	if d := p.owes(id); d != nil && p.debt.CompareAndSwap(d, nil) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.announce()
	}
}

// stop tells a late node to give its task up.
func (e *Exchange) stop(p *Peer) {
	d := p.owes(e.id)
	if d == nil {
		return
	}
	e.hub.handlers.Go(func() {
		<-d.sent
		ctx, cancel := context.WithTimeout(context.Background(), e.hub.config.Idle)
		defer cancel()
		_, _ = p.conn.Send(ctx, wire.KindStop, e.id, nil) // the connection's reader reports a failure
	})
}
