package hub

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
)

// A Peer is one connection of an admitted node. Its exported fields never change.
type Peer struct {
	Name, Role        string
	Since             time.Time
	Client, Decryptor Key // a decryptor has no Client key
	WantsCredentials  bool
	Seat              []byte // on a charter's committee

	identity wire.Identity
	conn     *wire.Conn
	exchange atomic.Pointer[Exchange] // the latest that it was asked in
	debt     atomic.Pointer[debt]
	excuses  [maxStrays]atomic.Uint32 // the latest tasks that it may reply to late, and has not
	gone     atomic.Bool

	features []string
	turn     chan struct{} // held while a task is made and sent, so that each sees what the last has left
	holds    atomic.Pointer[wire.Model]
	partial  atomic.Pointer[wire.Partial] // until the first task
	resumes  int64                        // the bytes of that
}

// A Key is an X25519 key that a node's identity has signed.
type Key struct {
	Key        secagg.PublicKey
	Credential wire.Credential
}

// Connected reports whether the connection is still open.
func (p *Peer) Connected() bool { return !p.gone.Load() }

// Has reports whether the node has announced one of [wire.Features].
func (p *Peer) Has(feature string) bool { return slices.Contains(p.features, feature) }

// Holds returns the model that the node was last sent, or nil if it has none.
func (p *Peer) Holds() *wire.Model { return p.holds.Load() }

// TakePartial returns, once, the download that broke off with the node's last connection, or nil.
func (p *Peer) TakePartial() *wire.Partial { return p.partial.Swap(nil) }

// Meters returns those of the bodies that are on their way to the node, and from it.
func (p *Peer) Meters() (to, from *wire.Meter) { return &p.conn.Sending, &p.conn.Receiving }

func (p *Peer) keys() []secagg.PublicKey {
	if p.Role == wire.RoleClient {
		return []secagg.PublicKey{p.Decryptor.Key, p.Client.Key}
	}
	return []secagg.PublicKey{p.Decryptor.Key}
}

// serve is the goroutine that reads conn, from the handshake to its end.
func (h *Hub) serve(conn *wire.Conn, address string) {
	log := h.config.Logger
	p, err := h.handshake(conn)
	if err == nil {
		log = log.With(p.Role, p.Name)
		log.Info("node joined", "address", address)
		h.exchange.Load().greet(p)
		err = h.listen(p, log)
	}
	refused := errors.As(err, new(wire.Refusal)) || errors.As(err, new(wire.Violation))

	h.mu.Lock()
	delete(h.conns, conn)
	if p != nil {
		h.unseat(p)
	}
	closing := h.bye != nil
	if p != nil && !refused && !closing {
		h.lastLoss = time.Now()
	}
	h.mu.Unlock()
	if p != nil {
		if refused {
			p.exchange.Load().fail(p, err.Error())
		}
		p.gone.Store(true)
		p.exchange.Load().lose(p, err.Error())
	}

	switch {
	case closing:
		conn.Close()
		return
	case p == nil:
		log.Warn("node refused", "address", address, "reason", wire.Clean(err.Error()))
	default:
		log.Info("node left", "reason", wire.Clean(err.Error()))
	}
	code := wire.ByeRetry
	if refused {
		code = wire.ByeRefused
	}
	conn.Bye(code, err.Error())
	conn.Drain()
}

// handshake returns a Peer only if it is seated.
func (h *Hub) handshake(conn *wire.Conn) (*Peer, error) {
	ctx, cancel := context.WithTimeout(context.Background(), h.handshakeTimeout())
	defer cancel()
	nonce := make([]byte, wire.NonceSize)
	_, _ = rand.Read(nonce) // it never fails
	if _, err := conn.Send(ctx, wire.KindChallenge, 0, wire.Challenge{Nonce: nonce, Charter: h.config.Charter}); err != nil {
		return nil, err
	}
	m, err := conn.Receive(wire.StrangerLimits)
	if err != nil {
		return nil, err
	}
	p, err := h.identify(m, nonce)
	if err != nil {
		return nil, wire.Refuse(err)
	}
	p.conn = conn
	h.mu.Lock()
	err = h.vacancy(p)
	h.mu.Unlock()
	if err != nil {
		return nil, err
	}

	// The Welcome goes before the node is seated, so that no task can overtake it.
	if _, err := conn.Send(ctx, wire.KindWelcome, 0, wire.Welcome{Run: h.config.Run, IdleMillis: h.config.Idle.Milliseconds()}); err != nil {
		return nil, err
	}
	old, err := h.seat(p)
	if err != nil {
		return nil, err
	}
	if old != nil {
		h.handlers.Go(func() {
			old.conn.Bye(wire.ByeRefused, fmt.Sprintf("another %s has connected with the identity of %q", p.Role, p.Name))
		})
	}
	conn.KeepAlive(h.config.Idle)
	return p, nil
}

func (h *Hub) identify(m *wire.Message, nonce []byte) (*Peer, error) {
	var objection wire.Reason
	if m.Kind == wire.KindDecline && m.Header(&objection) == nil {
		return nil, errors.New(Declined + objection.Reason)
	}
	if m.Kind != wire.KindHello {
		return nil, fmt.Errorf("the first message must be a hello, not %s", m.Kind)
	}
	var hello wire.Hello
	if err := m.Header(&hello); err != nil {
		return nil, err
	}
	identity, err := hello.Verify(nonce)
	if err != nil {
		return nil, err
	}
	if err := h.config.Admit(&hello, identity); err != nil {
		return nil, err
	}
	p := &Peer{Name: hello.Name, Role: hello.Role, Since: time.Now(), WantsCredentials: hello.Credentials, Seat: hello.Seat, identity: identity}
	p.Decryptor, p.turn = keyOf(hello.Decryptor), make(chan struct{}, 1)
	for _, feature := range wire.Features {
		if slices.Contains(hello.Features, feature) {
			p.features = append(p.features, feature)
		}
	}
	if hello.Holds != nil && len(hello.Holds.Hash) == sha256.Size {
		p.holds.Store(hello.Holds)
	}
	if hello.Partial != nil {
		p.partial.Store(hello.Partial)
		p.resumes = hello.Partial.Bytes
	}
	if hello.Client != nil {
		p.Client = keyOf(hello.Client)
	}
	// A key that secagg would refuse later, on a committee, would cost everyone the round.
	for _, key := range p.keys() {
		if err := key.Check(); err != nil {
			return nil, fmt.Errorf("%q has a bad key: %w", p.Name, err)
		}
	}
	return p, nil
}

func keyOf(k *wire.SignedKey) Key {
	return Key{Key: secagg.PublicKey(k.Key), Credential: wire.Credential(k.Credential)}
}
