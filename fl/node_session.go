package fl

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
)

// errOver stands for the server's last word in a run that went well.
var errOver = errors.New("the run is over")

// A session is one connection of a node.
type session struct {
	*node
	conn     *wire.Conn
	welcomed time.Time
	asked    bool
	task     uint32 // the latest that it was set, unless that has been stopped

	certifier certifier
}

// wasUseful tells a lost connection from one that the server never really took.
func (s *session) wasUseful() bool {
	return s.asked || !s.welcomed.IsZero() && time.Since(s.welcomed) > shortPause
}

// run returns nil if the server's run is over, and otherwise why the connection ended.
func (s *session) run(ctx context.Context) (err error) {
	if s.decryptor.Spent() {
		if s.decryptor, err = secagg.NewDecryptor(); err != nil {
			return err
		}
	}
	if s.conn, err = wire.Dial(ctx, s.server, s.tls); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx) // also ends the task under way
	defer s.certifier.working.Wait()
	defer cancel()
	defer s.conn.Close()
	context.AfterFunc(ctx, s.conn.Close)

	if err = s.handshake(ctx); err == nil {
		err = s.serve(ctx)
	}
	if errors.Is(err, errOver) {
		return nil
	}
	return err
}

func (s *session) handshake(ctx context.Context) error {
	var challenge wire.Challenge
	if err := s.expect(wire.KindChallenge, &challenge); err != nil {
		return err
	}
	if len(challenge.Nonce) != wire.NonceSize {
		return wire.Refuse(fmt.Errorf("the server's challenge has %d bytes, not %d", len(challenge.Nonce), wire.NonceSize))
	}
	identity := s.config.Identity.key()
	hello := wire.Hello{
		Name:        s.config.Name,
		Role:        string(s.role),
		Decryptor:   wire.SignKey(identity, wire.RoleDecryptor, s.decryptor.PublicKey()),
		Credentials: s.config.Roster != nil,
		Features:    []string{wire.FeatureGroups, wire.FeatureLarge},
	}
	if s.client != nil {
		hello.Client = wire.SignKey(identity, wire.RoleClient, s.client.masker.Load().PublicKey())
		hello.Features, hello.Holds, hello.Partial = wire.Features, s.client.held.named, s.client.broken.partial()
	}
	ctx, cancel := context.WithTimeout(ctx, wire.HandshakeTimeout)
	defer cancel()
	if err := s.swear(ctx, challenge, &hello); err != nil {
		return err
	}
	hello.Prove(identity, challenge.Nonce)
	if _, err := s.conn.Send(ctx, wire.KindHello, 0, hello); err != nil {
		return err
	}

	var welcome wire.Welcome
	if err := s.expect(wire.KindWelcome, &welcome); err != nil {
		return err
	}
	s.conn.KeepAlive(max(timeout(welcome.IdleMillis), minIdleTimeout))
	s.welcomed, s.known = time.Now(), true
	s.log.Info("joined", "server", s.server.String(), "run", wire.Clean(welcome.Run))
	return nil
}

func (s *session) expect(kind wire.Kind, header any) error {
	m, err := s.receive()
	if err != nil {
		return err
	}
	if m.Kind != kind {
		return wire.Refuse(fmt.Errorf("the server sent %s in place of a %s", m.Kind, kind))
	}
	return m.Header(header)
}

// receive returns the server's next message, and a Bye as an error.
func (s *session) receive() (*wire.Message, error) {
	m, err := s.conn.Receive(wire.ServerLimits)
	if err != nil || m.Kind != wire.KindBye {
		return m, err
	}
	var bye wire.Bye
	if err := m.Header(&bye); err != nil {
		return nil, err
	}
	switch reason := wire.Clean(bye.Reason); bye.Code {
	case wire.ByeDone:
		return nil, errOver
	case wire.ByeFailed:
		return nil, wire.Refuse(fmt.Errorf("the run ended with an error: %s", reason))
	case wire.ByeRefused:
		return nil, wire.Refuse(fmt.Errorf("the server refused this %s: %s", s.role, reason))
	default:
		return nil, errors.New(reason)
	}
}

// serve keeps reading while a client trains: that is what answers the server's pings, and lets
// the client serve on the committee meanwhile.
func (s *session) serve(ctx context.Context) error {
	for {
		m, err := s.receive()
		if err != nil {
			return err
		}
		switch m.Kind {
		case wire.KindInit, wire.KindFit, wire.KindEvaluate:
			s.asked = true
			err = s.startTask(ctx, m)
		case wire.KindStop:
			s.stopTask(ctx, m.ID)
		case wire.KindUnmask:
			s.asked = true
			err = s.unmask(ctx, m)
		case wire.KindCertify:
			err = s.startCertify(ctx, m)
		case wire.KindRefusal:
			var refusal wire.Reason
			if err = m.Header(&refusal); err == nil {
				s.log.Warn("the server refused a message", "reason", wire.Clean(refusal.Reason))
			}
		}
		if err != nil {
			return err
		}
	}
}

// read returns a message's body, and decodes its header.
func (s *session) read(ctx context.Context, m *wire.Message, header any) ([]byte, error) {
	if err := m.Header(header); err != nil {
		return nil, err
	}
	if m.Body > maxHeldBody {
		return nil, wire.Violation(fmt.Sprintf("oversized %s: its body has %d bytes, and the limit is %d", m.Kind, m.Body, int64(maxHeldBody)))
	}
	body := make([]byte, m.Body)
	return body, s.conn.ReadBody(ctx, body)
}

// decline tells the server why. If the node's ledger has failed, it says only that, and stops the node.
func (s *session) decline(ctx context.Context, id uint32, reason error) {
	if errors.Is(reason, charter.ErrLedger) {
		defer s.halt(reason)
		reason = charter.ErrLedger
	}
	_, _ = s.conn.Send(ctx, wire.KindDecline, id, wire.Reason{Reason: wire.Clean(reason.Error())}) // serve notices a broken connection
}

// timeout holds a time that the server chose within limits.
func timeout(millis int64) time.Duration {
	return time.Duration(min(max(millis, 1), maxTimeout.Milliseconds())) * time.Millisecond
}
