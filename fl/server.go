package fl

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/drill"
)

// A Server carries out one run.
type Server struct {
	config  ServerConfig
	monitor monitor
	started atomic.Bool
	finish  atomic.Bool
}

// NewServer checks config. It opens no file and no socket.
func NewServer(config ServerConfig) (_ *Server, err error) {
	defer contain(&err)
	if config, err = config.withDefaults(); err != nil {
		return nil, err
	}
	config.Parameters = slices.Clone(config.Parameters)
	s := &Server{config: config}
	s.monitor.status = Status{
		Phase:       PhaseWait,
		Rounds:      config.Rounds,
		Aggregation: config.Aggregation.name(),
		Strategy:    config.strategyName(),
	}
	if c := config.Charter; c != nil {
		s.monitor.status.Charter = &CharterStatus{Fingerprint: c.Digest().String(), Guarantee: c.Guarantee()}
	}
	if groups := config.groups(); groups != 0 {
		s.monitor.status.Groups = &GroupsStatus{Groups: groups}
	}
	if p := config.plan; p != nil {
		s.monitor.status.Privacy = &PrivacyStatus{Plan: *p.Clone(), Guarantee: p.Guarantee()}
	}
	return s, nil
}

// Status may be called at any time, from any goroutine.
func (s *Server) Status() Status { return s.monitor.snapshot() }

// Model returns a copy of the model after the last finished round, or nil if there is none yet.
// It may be called at any time, from any goroutine.
func (s *Server) Model() Parameters {
	var model Parameters
	s.monitor.update(func() { model = s.monitor.model })
	return clone(model)
}

// Finish makes the round under way the last, or from OnRound the one that has just ended. The run
// then ends well, and its nodes leave. It may be called at any time, from any goroutine.
func (s *Server) Finish() { s.finish.Store(true) }

// Run serves nodes on listener, which it closes, and returns the model after the last round.
//
// If ctx ends first, Run returns ctx's error, and the nodes keep trying to connect so that the
// run can be resumed. With any error, the model returned is that of the last finished round.
func (s *Server) Run(ctx context.Context, listener net.Listener) (model Parameters, err error) {
	if listener == nil {
		return nil, errors.New("the server needs a listener")
	}
	defer listener.Close()
	if s.config.Aggregation == nil || s.started.Swap(true) {
		return nil, errors.New("a Server runs once: make one with NewServer")
	}
	defer func() { s.monitor.end(ending(ctx, err), err) }()
	defer contain(&err)

	if err := s.checkExposure(listener.Addr()); err != nil {
		return nil, err
	}
	r, err := openRun(s.config, &s.monitor)
	if err != nil {
		return nil, err
	}
	s.config.Parameters, r.config.Parameters = nil, nil // or the first model would stay in memory beside each later one
	r.finish, r.planted = &s.finish, drill.Planted(ctx)
	if s.config.TLS != nil {
		config := s.config.TLS.Clone()
		config.NextProtos = []string{"http/1.1"} // websockets do not run over HTTP/2
		listener = tls.NewListener(listener, config)
	}

	running, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	r.hub = hub.Serve(listener, hub.Config{
		Run: r.state.ID, Idle: s.config.IdleTimeout, Charter: digestOf(s.config.Charter), TempDir: s.config.Dir, Admit: s.admit, Logger: s.config.Logger,
	}, fail)
	s.monitor.watch(r.hub)
	if err = r.play(running); err != nil && ctx.Err() == nil && running.Err() != nil {
		err = context.Cause(running)
	}
	err = errors.Join(err, r.close())

	s.monitor.watch(nil)
	switch ending(ctx, err) {
	case PhaseDone:
		r.hub.Close(wire.ByeDone, "")
	case PhaseStopped:
		r.hub.Close(wire.ByeRetry, "the server is stopping")
	default:
		r.hub.Close(wire.ByeFailed, "the server's log has the cause")
	}
	if r.model != nil {
		model = r.model.Model
	}
	return model, err
}

func ending(ctx context.Context, err error) Phase {
	switch {
	case err == nil:
		return PhaseDone
	case errors.Is(err, ctx.Err()):
		return PhaseStopped
	}
	return PhaseFailed
}

func (s *Server) checkExposure(address net.Addr) error {
	tcp, ok := address.(*net.TCPAddr)
	local := ok && tcp.IP.IsLoopback() || address.Network() == "unix"
	if c := s.config.Charter; c != nil && !local && !s.config.Insecure && !strings.HasPrefix(c.Terms().Server.URL, "wss://") {
		return fmt.Errorf("listening on %s, beyond loopback, takes a charter that names the server, or no node would dial it: make the charter with --server", address)
	}
	if local || s.config.Insecure || s.config.TLS != nil && s.config.Roster != nil {
		return nil
	}
	return fmt.Errorf("listening on %s, beyond loopback, takes TLS and a roster: add --tls (or --tls-cert) and --roster, or accept the risk with --insecure", address)
}

func (s *Server) admit(hello *wire.Hello, identity wire.Identity) error {
	var tooLarge error
	s.monitor.update(func() { tooLarge = checkLarge(hello, s.monitor.status) })
	if err := cmp.Or(s.config.checkOath(hello, identity), s.config.checkFeatures(hello), s.config.checkReadsGroups(hello), tooLarge); err != nil || s.config.Roster == nil {
		return err
	}
	return s.config.Roster.admit(hello.Name, Role(hello.Role), identity)
}
