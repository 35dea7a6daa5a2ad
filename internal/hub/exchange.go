package hub

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfsa-fl/nfsa/internal/wire"
)

// Declined starts the Reason of a node that declined, and the node's own words follow.
const Declined = "declined: "

// errStray marks a message that no open task calls for.
var errStray = errors.New("not asked for")

// A Call is a task for some nodes, each of which owes one reply.
type Call struct {
	Kind    wire.Kind
	Message func(*Peer) (header any, body [][]byte)
	Timeout time.Duration

	Reply   wire.Kind
	MaxBody int64
	// Buffers is the number of replies that are read at once. The others wait in their sockets.
	Buffers int
	// Accept takes a whole reply, or refuses it. It is called from many goroutines, never after
	// Close, and must not keep body.
	Accept func(p *Peer, m *wire.Message, body []byte) error
}

// An Outcome is how a Call went.
type Outcome struct {
	Accepted       int
	Failures       []Failure // everyone else, by name
	Sent, Received int64     // bytes; only accepted replies count
}

// A Failure is a node that gave nothing usable.
type Failure struct {
	Peer   *Peer
	Reason string
}

// An Exchange is a Call under way.
type Exchange struct {
	id      uint32
	call    Call
	start   time.Time
	ctx     context.Context // ends at the deadline or at Close
	cancel  context.CancelFunc
	buffers chan []byte
	sent    atomic.Int64
	settled chan struct{} // signalled when a node leaves pending

	accepting sync.RWMutex // read-held during Accept, so that Close can wait for it

	mu      sync.Mutex
	pending map[*Peer]bool
	outcome Outcome
}

// Ask sends call to peers. The caller must Close the Exchange.
func (h *Hub) Ask(ctx context.Context, peers []*Peer, call Call) *Exchange {
	e := &Exchange{
		id:      h.lastID.Add(1),
		call:    call,
		start:   time.Now(),
		buffers: make(chan []byte, call.Buffers),
		settled: make(chan struct{}, 1),
		pending: make(map[*Peer]bool, len(peers)),
	}
	e.ctx, e.cancel = context.WithTimeout(ctx, call.Timeout)
	for range call.Buffers {
		e.buffers <- nil
	}
	for _, p := range peers {
		e.pending[p] = true
	}
	for _, p := range peers {
		p.exchange.Store(e)
		if p.gone.Load() {
			e.fail(p, "the connection closed")
			continue
		}
		h.handlers.Go(func() {
			header, body := call.Message(p)
			n, err := p.conn.Send(e.ctx, call.Kind, e.id, header, body...)
			e.sent.Add(n)
			if err != nil && e.ctx.Err() == nil {
				e.fail(p, "its task could not be sent: "+err.Error())
			}
		})
	}
	return e
}

// Wait returns once enough replies are accepted, nobody is left to reply, or patience or the
// call's time is up. It reports whether more replies may still come.
func (e *Exchange) Wait(enough int, patience time.Duration) (open bool) {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for {
		e.mu.Lock()
		pending, accepted := len(e.pending), e.outcome.Accepted
		e.mu.Unlock()
		if pending == 0 || accepted >= enough {
			return pending > 0
		}
		select {
		case <-e.settled:
		case <-timer.C:
			return true
		case <-e.ctx.Done():
			return false
		}
	}
}

// Close refuses all further replies.
func (e *Exchange) Close() Outcome {
	reason := fmt.Sprintf("no whole reply within %v", min(time.Since(e.start).Round(time.Millisecond), e.call.Timeout))
	e.cancel()
	e.accepting.Lock()
	defer e.accepting.Unlock()
	e.mu.Lock()
	defer e.mu.Unlock()
	for p := range e.pending {
		e.outcome.Failures = append(e.outcome.Failures, Failure{p, reason})
		p.exchange.CompareAndSwap(e, nil)
	}
	clear(e.pending)
	for range len(e.buffers) { // let go of them now: the caller may hold on to e
		select {
		case <-e.buffers:
		default:
		}
	}
	slices.SortFunc(e.outcome.Failures, func(a, b Failure) int { return strings.Compare(a.Peer.Name, b.Peer.Name) })
	e.outcome.Sent = e.sent.Load()
	return e.outcome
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

// take reads a reply into one of the call's buffers, and offers it to Accept.
func (e *Exchange) take(p *Peer, m *wire.Message) (refusal, err error) {
	late := func() error { return fmt.Errorf("this %s is late: its task has closed", m.Kind) }
	var buffer []byte
	select {
	case buffer = <-e.buffers:
		defer func() { e.buffers <- buffer }()
	case <-e.ctx.Done():
		return late(), nil
	}
	if int64(len(buffer)) < m.Body {
		buffer = make([]byte, m.Body)
	}
	body := buffer[:m.Body]
	if err := p.conn.ReadBody(e.ctx, body); err != nil && !errors.Is(err, e.ctx.Err()) {
		return nil, err
	}

	e.accepting.RLock()
	defer e.accepting.RUnlock()
	if e.ctx.Err() != nil {
		return late(), nil
	}
	if err := e.call.Accept(p, m, body); err != nil {
		return err, nil
	}
	e.settle(p, func(o *Outcome) {
		o.Accepted++
		o.Received += m.Size()
	})
	return nil, nil
}

// fail gives up on p, unless it has replied. e may be nil.
func (e *Exchange) fail(p *Peer, reason string) {
	if e != nil {
		e.settle(p, func(o *Outcome) { o.Failures = append(o.Failures, Failure{p, wire.Clean(reason)}) })
	}
}

// settle also makes p forget e, so that an idle node keeps no buffers or old model alive.
func (e *Exchange) settle(p *Peer, record func(*Outcome)) {
	p.exchange.CompareAndSwap(e, nil)
	e.mu.Lock()
	defer e.mu.Unlock()
	if !e.pending[p] {
		return
	}
	delete(e.pending, p)
	record(&e.outcome)
	select {
	case e.settled <- struct{}{}:
	default:
	}
}
