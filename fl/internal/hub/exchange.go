package hub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
)

// ReturnGrace is the time that a node which has only lost its connection needs to come back.
const ReturnGrace = 2 * time.Second

// maxReturns is how often a node whose download keeps breaking is asked again for one task.
const maxReturns = 16

// A Call is a task for some nodes, each of which owes one reply.
type Call struct {
	Kind    wire.Kind
	Message func(*Peer) (header any, body [][]byte)
	// Model, unless it is nil, is what a node holds once it has been sent its message. A node may
	// then fetch the message once more, for which it counts as holding nothing.
	Model   *wire.Model
	Timeout time.Duration
	// Needed is the least number of replies that are of any use. A node that loses its connection
	// and comes back in time is asked once more, or again as it goes on with a download, but is waited for only if it is needed.
	Needed int
	// Enough, unless it is 0, is the most replies that are accepted. Those who are still working
	// then are late: Close tells them to stop, and they are [Peer.Busy] until they have.
	Enough int
	// Excused, unless it is nil, names the nodes that may reply after Close, and get no refusal for it.
	Excused func(*Peer) bool

	Reply   wire.Kind
	MaxBody int64
	// Buffers is the number of replies that are in memory at once.
	Buffers int
	// Accept takes a whole reply, or refuses it. It is called from many goroutines, never after
	// Close, and must not keep body. It takes at most one reply from each node.
	Accept func(p *Peer, m *wire.Message, body []byte) error
}

// An Outcome is how a Call went.
type Outcome struct {
	Accepted       int
	Late           []*Peer   // by name
	Failures       []Failure // everyone else, by name
	Sent, Received int64     // bytes; only accepted replies count
}

// A Failure is a node that gave nothing usable.
type Failure struct {
	Peer   *Peer
	Reason string
}

// Declined reports whether the node said that it would not reply.
func (f Failure) Declined() bool { return strings.HasPrefix(f.Reason, Declined) }

// An Exchange is a Call under way.
type Exchange struct {
	hub     *Hub
	id      uint32
	call    Call
	start   time.Time
	ctx     context.Context // ends at the deadline or at Close
	cancel  context.CancelFunc
	sending context.Context // the same, but late nodes' tasks get a little longer
	cutOff  context.CancelFunc
	intake  *intake
	sent    atomic.Int64
	settled chan struct{} // signalled when a node leaves pending
	places  chan struct{} // a token for each reply that is accepted, or is about to be

	accepting sync.RWMutex // read-held during Accept, so that Close can wait for it

	mu       sync.Mutex
	pending  map[*Peer]bool               // true while the node may be asked once more
	lost     map[secagg.PublicKey]Failure // those who may yet come back, by their decryptor's key
	returns  map[secagg.PublicKey]int     // how often each has
	fetched  map[*Peer]bool
	replied  []*Peer
	lastLoss time.Time
	outcome  Outcome
}

// Ask sends call to peers. The caller must Close the Exchange before it asks again.
func (h *Hub) Ask(ctx context.Context, peers []*Peer, call Call) *Exchange {
	e := &Exchange{
		hub:     h,
		id:      h.lastID.Add(1),
		call:    call,
		start:   time.Now(),
		intake:  newIntake(h.config.TempDir, call.Buffers, call.MaxBody),
		settled: make(chan struct{}, 1),
		places:  make(chan struct{}, cmp.Or(call.Enough, len(peers))),
		pending: make(map[*Peer]bool, len(peers)),
		lost:    map[secagg.PublicKey]Failure{},
		returns: map[secagg.PublicKey]int{},
		fetched: map[*Peer]bool{},
	}
	e.ctx, e.cancel = context.WithTimeout(ctx, call.Timeout)
	e.sending, e.cutOff = context.WithTimeout(ctx, call.Timeout)
	for _, p := range peers {
		e.pending[p] = true
	}
	h.exchange.Store(e)
	for _, p := range peers {
		p.exchange.Store(e)
		e.send(p)
	}
	return e
}

func (e *Exchange) send(p *Peer) {
	if p.gone.Load() {
		e.lose(p, "the connection closed")
		return
	}
	if e.call.Excused != nil && e.call.Excused(p) {
		p.excuse(e.id).Store(e.id)
	}
	sent := make(chan struct{})
	if e.call.Enough > 0 {
		p.debt.Store(&debt{e.id, e.start.Add(e.call.Timeout), sent})
	}
	e.hub.handlers.Go(func() {
		defer close(sent)
		if e.write(p) != nil { // it never left, or the connection has ended, which its reader reports
			e.hub.release(p, e.id)
		}
	})
}

func (e *Exchange) write(p *Peer) error {
	select {
	case p.turn <- struct{}{}:
		defer func() { <-p.turn }()
	case <-e.sending.Done():
		return e.sending.Err()
	}
	e.mu.Lock()
	if e.fetched[p] {
		p.holds.Store(nil)
	}
	e.mu.Unlock()
	header, body := e.call.Message(p)
	n, err := p.conn.Send(e.sending, e.call.Kind, e.id, header, body...)
	if e.sent.Add(n); err == nil && e.call.Model != nil {
		p.holds.Store(e.call.Model)
	}
	return err
}

// countSent lets the writes to those who have replied return, since a reply can outrun the count of its task.
func (e *Exchange) countSent() int64 {
	patience := time.After(time.Second) // for a node that replies without reading
	for _, p := range e.replied {
		select {
		case p.turn <- struct{}{}:
			<-p.turn
		case <-patience:
			return e.sent.Load()
		}
	}
	return e.sent.Load()
}

// resend answers a fetch, or returns why not.
func (e *Exchange) resend(p *Peer) error {
	e.accepting.RLock() // so that Close finds the new debt
	defer e.accepting.RUnlock()
	e.mu.Lock()
	again := e.fetched[p]
	e.fetched[p] = true
	e.mu.Unlock()
	switch {
	case e.ctx.Err() != nil:
		return fmt.Errorf("this fetch is late: %w", errClosed)
	case again:
		return errors.New("it asked twice for the whole model")
	}
	e.send(p)
	return errResent
}

// Wait returns once enough replies are accepted, nobody is left to reply, or patience or the
// call's time is up. It reports whether more replies may still come.
func (e *Exchange) Wait(enough int, patience time.Duration) (open bool) {
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for {
		e.mu.Lock()
		pending, lost, accepted := len(e.pending), len(e.lost), e.outcome.Accepted
		grace := time.Until(e.lastLoss.Add(ReturnGrace))
		e.mu.Unlock()

		var graceOver <-chan time.Time
		if pending == 0 && grace > 0 && accepted < e.call.Needed && accepted+lost >= e.call.Needed {
			graceOver = time.After(grace)
		} else if pending == 0 || accepted >= enough {
			return pending > 0
		}
		select {
		case <-e.settled:
		case <-graceOver:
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
	e.hub.exchange.CompareAndSwap(e, nil)
	e.accepting.Lock()
	defer e.accepting.Unlock()
	e.mu.Lock()
	defer e.mu.Unlock()
	for p := range e.pending {
		p.exchange.CompareAndSwap(e, nil)
		if e.full() {
			e.outcome.Late = append(e.outcome.Late, p)
			e.stop(p)
		} else {
			e.outcome.Failures = append(e.outcome.Failures, Failure{p, reason})
		}
	}
	for _, failure := range e.lost {
		e.outcome.Failures = append(e.outcome.Failures, failure)
	}
	if len(e.outcome.Late) > 0 {
		time.AfterFunc(wire.StopGrace, e.cutOff)
	} else {
		e.cutOff()
	}
	clear(e.pending)
	clear(e.lost)
	e.intake.free() // the caller may hold on to e
	slices.SortFunc(e.outcome.Failures, func(a, b Failure) int { return strings.Compare(a.Peer.Name, b.Peer.Name) })
	slices.SortFunc(e.outcome.Late, func(a, b *Peer) int { return strings.Compare(a.Name, b.Name) })
	e.outcome.Sent, e.replied = e.countSent(), nil
	return e.outcome
}

// full needs e.mu.
func (e *Exchange) full() bool { return e.call.Enough > 0 && e.outcome.Accepted == e.call.Enough }

// fail gives up on p, unless it has replied. e may be nil.
func (e *Exchange) fail(p *Peer, reason string) {
	if e != nil {
		e.settle(p, func(bool) { e.outcome.Failures = append(e.outcome.Failures, Failure{p, wire.Clean(reason)}) })
	}
}

// lose is fail for a connection that has ended, and on which no reply can still be accepted.
func (e *Exchange) lose(p *Peer, reason string) {
	if e == nil {
		return
	}
	var next *Peer
	e.settle(p, func(mayReturn bool) {
		failure := Failure{p, wire.Clean(reason)}
		if !mayReturn {
			e.outcome.Failures = append(e.outcome.Failures, failure)
			return
		}
		e.lost[p.Decryptor.Key], e.lastLoss = failure, time.Now()
		if now := e.hub.Current(p); e.readmit(now) {
			next = now
		}
	})
	if next != nil {
		e.send(next)
	}
}

// greet asks a node that has just joined, if it is one that e has lost. e may be nil.
func (e *Exchange) greet(p *Peer) {
	if e == nil {
		return
	}
	e.mu.Lock()
	back := e.readmit(p)
	e.mu.Unlock()
	if back {
		e.send(p)
	}
}

// readmit needs e.mu.
func (e *Exchange) readmit(p *Peer) bool {
	old := e.lost[p.Decryptor.Key].Peer
	if old == nil || old == p || old.identity != p.identity || old.Name != p.Name || old.Client.Key != p.Client.Key {
		return false
	}
	delete(e.lost, p.Decryptor.Key)
	e.returns[p.Decryptor.Key]++
	e.pending[p] = p.resumes > 0 && p.resumes != old.resumes && e.returns[p.Decryptor.Key] < maxReturns
	p.exchange.Store(e)
	return true
}

// settle calls record under e.mu, if p still owed a reply. It also makes p forget e, so that an
// idle node keeps no buffers or old model alive.
func (e *Exchange) settle(p *Peer, record func(mayReturn bool)) {
	p.exchange.CompareAndSwap(e, nil)
	e.mu.Lock()
	defer e.mu.Unlock()
	mayReturn, owed := e.pending[p]
	if !owed || e.full() { // whatever befalls a late node is no failure
		return
	}
	delete(e.pending, p)
	e.hub.release(p, e.id)
	record(mayReturn)
	select {
	case e.settled <- struct{}{}:
	default:
	}
}
