package hub

import (
	"context"
	"slices"
	"sync/atomic"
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

// excuse returns the place of the task id among p's excuses.
func (p *Peer) excuse(id uint32) *atomic.Uint32 { return &p.excuses[id%maxStrays] }

// useExcuse reports, once, whether p may reply late to the task id.
func (p *Peer) useExcuse(id uint32) bool { return id != 0 && p.excuse(id).CompareAndSwap(id, 0) }

// Fill gives up to so many vacancies to busy nodes, as they become free. Otherwise one that was late by a
// moment would leave the exchange to wait for the slowest. stop returns those that were asked.
func (e *Exchange) Fill(busy []*Peer, vacancies int) (stop func() (asked []*Peer)) {
	busy = slices.Clone(busy)
	free := func(p *Peer) bool { return !p.Busy() && p.Connected() }
	ctx, cancel := context.WithCancel(e.ctx)
	done := make(chan []*Peer)
	go func() {
		var asked []*Peer
		for len(busy) > 0 && len(asked) < vacancies && ctx.Err() == nil {
			if i := slices.IndexFunc(busy, free); i >= 0 {
				e.add(busy[i])
				asked = append(asked, busy[i])
				busy = slices.Delete(busy, i, i+1)
			} else {
				e.hub.Await(ctx, e.call.Timeout, func() bool { return slices.ContainsFunc(busy, free) })
			}
		}
		done <- asked
	}()
	return func() []*Peer {
		cancel()
		return <-done
	}
}

// add asks a node that was not among the first.
func (e *Exchange) add(p *Peer) {
	e.mu.Lock()
	e.pending[p] = true
	e.mu.Unlock()
	p.exchange.Store(e)
	e.send(p)
}

// Recruit saves an exchange with Enough that is left with too few replies: it asks busy nodes as they
// become free, for as long as they are needed and can suffice. It returns those that it has asked.
func (e *Exchange) Recruit(busy []*Peer) (asked []*Peer) {
	busy = slices.Clone(busy)
	free := func(p *Peer) bool { return !p.Busy() || !p.Connected() }
	for {
		e.mu.Lock()
		lacking := e.call.Needed - e.outcome.Accepted
		e.mu.Unlock()
		if lacking <= 0 || lacking > len(busy) || e.ctx.Err() != nil {
			return asked
		}
		e.hub.Await(e.ctx, e.call.Timeout, func() bool { return slices.ContainsFunc(busy, free) })
		busy = slices.DeleteFunc(busy, func(p *Peer) bool {
			if !free(p) || e.ctx.Err() != nil {
				return false
			}
			e.add(p)
			asked = append(asked, p)
			return true
		})
		e.Wait(e.call.Enough, e.call.Timeout)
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
