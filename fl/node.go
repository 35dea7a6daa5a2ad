package fl

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/url"
	"strings"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/address"
	"github.com/nfsa-fl/nfsa/secagg"
)

// The pause between tries to connect doubles up to shortPause, and after a minute to longPause.
const (
	firstPause = 50 * time.Millisecond
	shortPause = time.Second
	longPause  = 15 * time.Second
)

// Join trains with a server until its run is over, and then returns nil. It may start before
// the server, and connects again whenever it loses it. Where no separate decryptors join, the
// client may also be drawn for the committee.
//
// It returns an error if the server refuses it, stays out of reach for config.Patience or ends
// its run with an error, and ctx's error if ctx ends.
func Join(ctx context.Context, trainer Trainer, config NodeConfig) (err error) {
	defer contain(&err)
	if trainer == nil {
		return errors.New("the trainer is nil")
	}
	n, err := newNode(RoleClient, config)
	if err != nil {
		return err
	}
	if n.client, err = newClient(n, trainer); err != nil {
		return err
	}
	defer n.client.awaitTrainer()
	defer n.client.held.drop()
	return n.run(ctx)
}

// Decrypt serves on a server's committee until its run is over. It returns as [Join] does.
func Decrypt(ctx context.Context, config NodeConfig) (err error) {
	defer contain(&err)
	n, err := newNode(RoleDecryptor, config)
	if err != nil {
		return err
	}
	return n.run(ctx)
}

// A node is a client or a decryptor, across all its connections.
type node struct {
	config NodeConfig
	role   Role
	server *url.URL
	tls    *tls.Config
	log    *slog.Logger
	known  bool // the server has welcomed it before
	yields bool // it gives its name up if another node has it

	decryptor *secagg.Decryptor       // lasts across connections, with its record of answers
	client    *client                 // nil in a decryptor
	party     *charter.Party          // nil without a charter
	allowance *Allowance              // nil with one
	halt      context.CancelCauseFunc // stops the node for good, from any goroutine
}

func newNode(role Role, config NodeConfig) (n *node, err error) {
	n = &node{role: role, yields: config.prefersName()}
	if n.config, err = config.withDefaults(role); err != nil {
		return nil, err
	}
	n.log = n.config.Logger.With(string(role), n.config.Name)
	if n.server, err = address.Parse(n.config.Server); err != nil {
		return nil, err
	}
	switch encrypted := n.server.Scheme == "wss"; {
	case config.Certificate != "" && !encrypted:
		return nil, fmt.Errorf("a certificate is pinned, but %s does not use TLS: start it with wss://", n.server)
	case config.Certificate != "":
		if n.tls, err = wire.Pin(config.Certificate, n.server.Hostname()); err != nil {
			return nil, err
		}
	case !encrypted && !address.IsLoopback(n.server.Hostname()):
		n.log.Warn("the connection is not encrypted: anyone on the way can read the model and pose as the server", "server", n.server.String())
	}
	if config.Charter != nil {
		if err := n.pinServer(); err != nil {
			return nil, err
		}
	}
	n.decryptor, err = secagg.NewDecryptor()
	return n, err
}

// drawKeys gets a node past another that has claimed its X25519 keys. A hello does not prove that
// its sender holds those, and offers and requests show them to others.
func (n *node) drawKeys() (err error) {
	if n.decryptor, err = secagg.NewDecryptor(); err != nil || n.client == nil {
		return err
	}
	return n.client.drawKey()
}

// run returns when the run is over, or the node's ledger has failed.
func (n *node) run(ctx context.Context) error {
	release, err := n.openLedger()
	if err != nil {
		return err
	}
	defer release()
	ctx, n.halt = context.WithCancelCause(ctx)
	defer n.halt(nil)
	err = n.stayConnected(ctx)
	if cause := context.Cause(ctx); errors.Is(cause, charter.ErrLedger) {
		return fmt.Errorf("%s %q stops, because %w", n.role, n.config.Name, cause)
	}
	return err
}

// stayConnected connects again and again, until the run is over.
func (n *node) stayConnected(ctx context.Context) error {
	lost, pause, lastReason := time.Now(), firstPause, ""
	for {
		s := session{node: n}
		err := s.run(ctx)
		switch {
		case err == nil:
			n.log.Info("the run is over")
			return nil
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.As(err, new(wire.Refusal)), errors.As(err, new(wire.WrongAddress)) && !n.known:
			return err
		case n.yields && strings.HasPrefix(err.Error(), fmt.Sprintf("another %s named ", n.role)): // the wire has no code for it
			n.yields, n.config.Name = false, n.config.Identity.Name()
			n.log.Warn("another node has this name: taking a random one. To repeat a run exactly, give each its own", "name", n.config.Name)
			continue
		case s.welcomed.IsZero() && strings.Contains(err.Error(), wire.KeyTaken):
			if err := n.drawKeys(); err != nil {
				return err
			}
		case s.wasUseful():
			lost, pause, lastReason = time.Now(), firstPause, ""
		}
		away := time.Since(lost)
		if away >= n.config.Patience {
			return fmt.Errorf("gave up on %s after %v: %w", n.server, n.config.Patience, err)
		}
		if err.Error() != lastReason {
			lastReason = err.Error()
			n.log.Warn("not connected: trying again", "server", n.server.String(), "reason", lastReason)
		}

		select {
		case <-time.After(min(pause/2+rand.N(pause/2), n.config.Patience-away)):
		case <-ctx.Done():
			return ctx.Err()
		}
		if pause = min(2*pause, longPause); away < time.Minute {
			pause = min(pause, shortPause)
		}
	}
}
