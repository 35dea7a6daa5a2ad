// Package hub is the server's end of its connections: it admits nodes, puts tasks to them and
// collects their replies. It knows nothing of what a task means.
package hub

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
)

// maxConnections leaves room for the largest cohort, its committee and some handshakes.
const maxConnections = 100_000

// Config describes a Hub.
type Config struct {
	Run  string
	Idle time.Duration
	// Charter is the digest of the run's charter, or nil.
	Charter []byte
	// TempDir holds slow replies while they come in. The default is the system's.
	TempDir string
	// Admit may refuse a node that has proved its identity.
	Admit  func(*wire.Hello, wire.Identity) error
	Logger *slog.Logger
}

// A Hub holds the connected nodes.
type Hub struct {
	config   Config
	server   *http.Server
	handlers sync.WaitGroup // every goroutine of the hub; Close waits for them
	lastID   atomic.Uint32
	exchange atomic.Pointer[Exchange] // the open one

	mu       sync.Mutex
	conns    map[*wire.Conn]bool
	peers    map[seat]*Peer
	keys     map[secagg.PublicKey]*Peer
	counts   map[string]int // by role
	changed  chan struct{}  // closed and replaced when a node joins, leaves or is free again
	bye      *wire.Bye      // set by Close
	lastLoss time.Time      // of a node that may be on its way back
}

// A seat is what only one node can hold at a time.
type seat struct{ role, name string }

// Serve accepts nodes on listener until Close. If the listener fails first, it calls fail.
func Serve(listener net.Listener, config Config, fail func(error)) *Hub {
	h := &Hub{
		config:  config,
		conns:   map[*wire.Conn]bool{},
		peers:   map[seat]*Peer{},
		keys:    map[secagg.PublicKey]*Peer{},
		counts:  map[string]int{},
		changed: make(chan struct{}),
	}
	h.server = &http.Server{
		Handler:        http.HandlerFunc(h.upgrade),
		ReadTimeout:    h.handshakeTimeout(),
		WriteTimeout:   h.handshakeTimeout(),
		MaxHeaderBytes: 16 << 10,
		ErrorLog:       slog.NewLogLogger(config.Logger.Handler(), slog.LevelWarn),
	}
	h.handlers.Go(func() {
		if err := h.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			fail(fmt.Errorf("listening on %s: %w", listener.Addr(), err))
		}
	})
	return h
}

func (h *Hub) handshakeTimeout() time.Duration { return min(h.config.Idle, wire.HandshakeTimeout) }

// upgrade leaves the connection to a new goroutine, so that net/http can free its buffers.
func (h *Hub) upgrade(w http.ResponseWriter, r *http.Request) {
	conn, err := wire.Accept(w, r, h.handshakeTimeout())
	if err != nil {
		h.config.Logger.Warn("connection refused", "address", r.RemoteAddr, "reason", wire.Clean(err.Error()))
		return
	}
	h.mu.Lock()
	bye := h.bye
	if len(h.conns) >= maxConnections {
		bye = &wire.Bye{Code: wire.ByeRetry, Reason: fmt.Sprintf("the server is at its limit of %d connections", maxConnections)}
	}
	if bye == nil {
		h.conns[conn] = true
		address := r.RemoteAddr
		h.handlers.Go(func() { h.serve(conn, address) })
	}
	h.mu.Unlock()
	if bye != nil {
		conn.Bye(bye.Code, bye.Reason)
		conn.Drain()
	}
}

// vacancy refuses p if another identity holds its name, or another node one of its keys. It needs h.mu.
func (h *Hub) vacancy(p *Peer) error {
	old := h.peers[seat{p.Role, p.Name}]
	if old != nil && old.identity != p.identity {
		return fmt.Errorf("another %s named %q is connected: give each its own name, with --name", p.Role, p.Name)
	}
	for _, key := range p.keys() {
		if owner := h.keys[key]; owner != nil && owner != old {
			return fmt.Errorf("%q %s %q uses", p.Name, wire.KeyTaken, owner.Name)
		}
	}
	return nil
}

// seat gives p its name and keys. A node that comes back takes over from its old connection.
func (h *Hub) seat(p *Peer) (old *Peer, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if err := h.vacancy(p); err != nil {
		return nil, err
	}
	if old = h.peers[seat{p.Role, p.Name}]; old != nil {
		h.unseat(old)
	}
	h.peers[seat{p.Role, p.Name}] = p
	h.counts[p.Role]++
	for _, key := range p.keys() {
		h.keys[key] = p
	}
	h.announce()
	return old, nil
}

// announce wakes Await. It needs h.mu.
func (h *Hub) announce() {
	close(h.changed)
	h.changed = make(chan struct{})
}

// unseat needs h.mu.
func (h *Hub) unseat(p *Peer) {
	if h.peers[seat{p.Role, p.Name}] != p {
		return
	}
	delete(h.peers, seat{p.Role, p.Name})
	h.counts[p.Role]--
	for _, key := range p.keys() {
		delete(h.keys, key)
	}
	h.announce()
}

// Peers returns the connected nodes that have a role, by name.
func (h *Hub) Peers(role string) []*Peer {
	h.mu.Lock()
	peers := make([]*Peer, 0, h.counts[role])
	for _, p := range h.peers {
		if p.Role == role {
			peers = append(peers, p)
		}
	}
	h.mu.Unlock()
	slices.SortFunc(peers, func(a, b *Peer) int { return strings.Compare(a.Name, b.Name) })
	return peers
}

// Peer returns the connected node that has a role and a name, or nil.
func (h *Hub) Peer(role, name string) *Peer {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.peers[seat{role, name}]
}

// Count returns the number of connected nodes that have a role.
func (h *Hub) Count(role string) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.counts[role]
}

// Current returns the connection on which p's node has come back with its decryptor's key, or
// else p.
func (h *Hub) Current(p *Peer) *Peer {
	h.mu.Lock()
	defer h.mu.Unlock()
	if now := h.keys[p.Decryptor.Key]; now != nil && now.identity == p.identity {
		return now
	}
	return p
}

// Await reports whether ready became true, which it asks whenever the nodes change, before the
// timeout or the end of ctx.
func (h *Hub) Await(ctx context.Context, timeout time.Duration, ready func() bool) bool {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for {
		h.mu.Lock()
		changed := h.changed
		h.mu.Unlock()
		if ready() {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}

// Close says goodbye to every node, and returns when all connections have ended. If the run is
// over, nodes that have just lost their connection get time to come back and hear so.
func (h *Hub) Close(code, reason string) {
	var byes sync.WaitGroup
	var missed atomic.Bool
	h.mu.Lock()
	h.bye = &wire.Bye{Code: code, Reason: reason}
	for conn := range h.conns {
		byes.Go(func() {
			if !conn.Bye(code, reason) {
				missed.Store(true)
			}
		})
	}
	grace := time.Until(h.lastLoss.Add(ReturnGrace))
	h.mu.Unlock()

	if byes.Wait(); missed.Load() {
		grace = ReturnGrace
	}
	if code != wire.ByeRetry {
		time.Sleep(grace)
	}
	_ = h.server.Close()
	h.handlers.Wait()
}
