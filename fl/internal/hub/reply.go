package hub

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// Declined starts the Reason of a node that declined, and the node's own words follow.
const Declined = "declined: "

// maxStrays is the number of unwanted messages in a row that ends a connection.
const maxStrays = 16

// errStray marks a message that no open task calls for.
var errStray = errors.New("not asked for")

// errClosed marks a reply whose task closed while it came in.
var errClosed = errors.New("its task has closed")

// errResent marks a fetch that has been answered. Its task is still open.
var errResent = errors.New("sent again")

// listen hands p's messages to its exchange, and returns the error that ends the connection.
func (h *Hub) listen(p *Peer, log *slog.Logger) error {
	for strays := 0; strays < maxStrays; {
		m, err := p.conn.Receive(wire.NodeLimits)
		if err != nil {
			return err
		}
		if m.Kind == wire.KindFetch {
			p.holds.Store(nil) // even if it is late
		}
		refusal, err := p.exchange.Load().deliver(p, m)
		excused := p.useExcuse(m.ID) && (errors.Is(refusal, errStray) || errors.Is(refusal, errClosed))
		switch {
		case err != nil:
			return err
		case errors.Is(refusal, errResent):
			continue
		case p.owes(m.ID) != nil: // it is late, which is no fault
			if err := p.conn.SkipBody(); err != nil {
				return err
			}
			h.release(p, m.ID)
			log.Debug("late client is free")
			fallthrough
		case refusal == nil, excused:
			strays = 0
			continue
		case errors.Is(refusal, errStray):
			strays++
		}
		reason := wire.Clean(refusal.Error())
		if m.Kind == wire.KindDecline || m.Kind == wire.KindFetch {
			continue // nobody is waiting for it, and its sender expects nothing
		}
		log.Debug("message refused", "kind", m.Kind, "reason", reason)
		ctx, cancel := context.WithTimeout(context.Background(), h.config.Idle)
		_, err = p.conn.Send(ctx, wire.KindRefusal, m.ID, wire.Reason{Reason: reason})
		cancel()
		if err != nil {
			return err
		}
	}
	return fmt.Errorf("%d messages in a row were not asked for", maxStrays)
}

// deliver runs in p's reading goroutine. It returns why m was refused, if it was, or an error
// that ends the connection.
func (e *Exchange) deliver(p *Peer, m *wire.Message) (refusal, err error) {
	switch {
	case e == nil:
		return fmt.Errorf("%w: this %s is late or repeated", errStray, m.Kind), nil
	case m.ID != e.id:
		return fmt.Errorf("%w: this %s is for task %d, and the open one is %d", errStray, m.Kind, m.ID, e.id), nil
	case m.Kind == wire.KindDecline:
		var header wire.Reason
		_ = m.Header(&header) // a decline stands without its reason
		e.fail(p, Declined+header.Reason)
		return nil, nil
	case m.Kind == wire.KindFetch && e.call.Model != nil:
		if refusal = e.resend(p); errors.Is(refusal, errResent) {
			return refusal, nil
		}
	case m.Kind != e.call.Reply:
		refusal = fmt.Errorf("the task calls for an %s, not %s", e.call.Reply, m.Kind)
	case m.Body > e.call.MaxBody:
		refusal = fmt.Errorf("oversized %s: it has %d bytes, and the limit is %d", m.Kind, m.Body, e.call.MaxBody)
	default:
		refusal, err = e.take(p, m)
	}
	if refusal != nil && e.ctx.Err() == nil {
		e.fail(p, refusal.Error())
	}
	return refusal, err
}

// take reads a reply, and offers it to Accept.
func (e *Exchange) take(p *Peer, m *wire.Message) (refusal, err error) {
	body, err := e.intake.read(e.ctx, p.conn, m.Body)
	switch {
	case err == nil:
		defer e.intake.release(body)
	case errors.As(err, new(diskError)):
		return err, nil
	case !errors.Is(err, e.ctx.Err()):
		return nil, err
	}

	select {
	case e.places <- struct{}{}:
	case <-e.ctx.Done():
	}
	e.accepting.RLock()
	defer e.accepting.RUnlock()
	if e.ctx.Err() != nil {
		return fmt.Errorf("this %s is late: %w", m.Kind, errClosed), nil
	}
	if err := e.call.Accept(p, m, body); err != nil {
		<-e.places
		return err, nil
	}
	e.settle(p, func(bool) {
		e.replied = append(e.replied, p)
		e.outcome.Accepted++
		e.outcome.Received += m.Size()
	})
	return nil, nil
}
