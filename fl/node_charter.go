package fl

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/address"
)

// underCharter returns c with the charter's name and server, or the setting that contradicts it.
func (c NodeConfig) underCharter(role Role) (_ NodeConfig, err error) {
	if c.Identity == nil {
		return c, errors.New("a charter needs this node's identity: give --identity")
	}
	name, err := c.Charter.NameOf(c.Identity.Key(), charter.Role(role))
	if err != nil {
		return c, fmt.Errorf("%q: %w", c.Identity.Name(), err)
	}
	if c.Name, err = agree("the node's name", c.Name, name); err != nil {
		return c, err
	}
	if c.Roster != nil {
		if _, err := rosterUnder(c.Charter.Terms(), c.Roster); err != nil {
			return c, err
		}
	}
	if c.AllowPlain {
		return c, errors.New("under a charter nothing is sent unmasked: leave out --allow-plain")
	}
	if c.Charter.Verifies() {
		if _, err := recipeOf(c.Charter.TermsWithoutRoster().Plan); err != nil {
			return c, err
		}
	}
	c.Roster, c.Server = nil, cmp.Or(c.Server, c.Charter.TermsWithoutRoster().Server.URL, address.Default)
	return c, c.Charter.CheckPins(c.pins())
}

// pinServer makes n dial none but the charter's server, which no other can then relay a hello to.
// A certificate names it at any address, as through a tunnel.
func (n *node) pinServer() error {
	named := n.config.Charter.TermsWithoutRoster().Server
	if named.Certificate != "" && n.server.Scheme == "wss" {
		pinned, err := wire.Pin(named.Certificate, n.server.Hostname())
		if own := n.tls; err == nil && own != nil {
			chartered := pinned.VerifyConnection
			pinned.VerifyConnection = func(s tls.ConnectionState) error { return cmp.Or(chartered(s), own.VerifyConnection(s)) }
		}
		n.tls = pinned
		return err
	}
	if named.URL == "" {
		if address.IsLoopback(n.server.Hostname()) {
			return nil
		}
		return fmt.Errorf("the charter names no server, so this node joins only one on loopback, and not %s: make the charter with --server", n.server)
	}
	u, err := address.Parse(named.URL)
	if err == nil && (u.Scheme != n.server.Scheme || !strings.EqualFold(u.Host, n.server.Host) || strings.Trim(u.Path, "/") != strings.Trim(n.server.Path, "/")) {
		return fmt.Errorf("the server is %s, but the charter has %s, and nodes dial no other", n.server, u)
	}
	return err
}

// openLedger returns what closes it again.
func (n *node) openLedger() (release func(), err error) {
	c := n.config
	if c.Charter == nil {
		return n.openAllowance()
	}
	party, ledger, err := OpenParty(c.Charter, c.Identity, n.role, c.LedgerDir)
	if err != nil {
		return nil, err
	}
	n.party = party
	n.log.Info("under a charter", "fingerprint", c.Charter.Digest().String(), "last_round_in_ledger", party.LastRound())
	if p := c.Charter.Privacy(); p != nil && n.role == RoleClient {
		n.log.Info("under a privacy budget", "epsilon", party.Spent(), "run_budget", p.Epsilon)
	}
	return func() { _ = ledger.Close() }, nil // all of it is on disk already
}

// swear binds a hello to the node's charter, if it has one. A server with another gets no hello.
func (s *session) swear(ctx context.Context, challenge wire.Challenge, hello *wire.Hello) error {
	if s.party == nil {
		return nil
	}
	if hello.Charter = digestOf(s.config.Charter); !bytes.Equal(challenge.Charter, hello.Charter) {
		err := otherCharter(challenge.Charter, hello.Charter, fmt.Sprintf("%s %q", s.role, s.config.Name))
		s.decline(ctx, 0, err)
		return wire.Refuse(err)
	}
	if !s.party.IsMember() {
		return nil
	}
	seat, err := s.party.Seat(s.decryptor.PublicKey())
	hello.Seat = seat.Bytes()
	return err
}
