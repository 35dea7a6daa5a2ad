package charter

import (
	"crypto/ed25519"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

// A Role is what a node is on the roster as.
type Role string

// The two roles.
const (
	RoleClient    Role = "client"
	RoleDecryptor Role = "decryptor"
)

var errNoParty = errors.New("the party is empty: use Charter.Join")

// A Party is one node under a charter. It holds the server to the terms, and keeps the node's
// ledger. It is safe for concurrent use.
type Party struct {
	charter *Charter
	name    string
	role    Role
	// sign is a function so that no formatting verb or logger can print the key.
	sign   func(statement []byte) signed
	ledger ledger

	committee atomic.Pointer[[]Seat] // the last that was in order, whose signatures need no second check
}

// Join returns the party of an identity in one of its roles. The roles have a ledger each.
//
// text is the ledger as it was last saved, or empty for a node that has never joined. save must
// replace it atomically, and return only once that would survive a power cut. Join calls it too.
// The caller must see to it that no two parties use one ledger; fl.OpenParty does all this with a file.
func (c *Charter) Join(identity ed25519.PrivateKey, role Role, text string, save func(text string) error) (*Party, error) {
	if len(identity) != ed25519.PrivateKeySize || save == nil {
		return nil, errors.New("a party needs an identity and a ledger")
	}
	key := Key(identity.Public().(ed25519.PublicKey))
	name, err := c.NameOf(key, role)
	if err != nil {
		return nil, err
	}
	p := &Party{charter: c, name: name, role: role, sign: func(statement []byte) signed { return sign(identity, statement) }}
	p.ledger.owner, p.ledger.save = fmt.Sprintf("study %s\n%s %v\n", c.terms.ID, role, key), save
	if text != "" {
		if err := p.ledger.read(text); err != nil {
			return nil, fmt.Errorf("%w: %w", ErrLedger, err)
		}
	}
	if err := p.ledger.write(); err != nil {
		return nil, err
	}
	return p, nil
}

// NameOf returns the name under which the roster has an identity in a role.
func (c *Charter) NameOf(identity Key, role Role) (string, error) {
	if err := c.check(); err != nil {
		return "", err
	}
	if name, listed := c.sites[identity]; listed && role == RoleClient {
		return name, nil
	}
	if place, member := c.seats[identity]; member && role == RoleDecryptor {
		if name := c.terms.Committee.Members[place]; c.terms.Decryptors[name] == identity {
			return name, nil
		}
	}
	return "", fmt.Errorf("the charter's roster has no %s with the identity %v", role, identity)
}

// LastRound returns the latest round in the party's ledger, or 0.
func (p *Party) LastRound() (round int) {
	p.ledger.mu.Lock()
	defer p.ledger.mu.Unlock()
	for _, column := range p.ledger.marks {
		round = max(round, column[training].round, column[evaluation].round, column[surveying].round)
	}
	return round
}

// IsMember reports whether the party has a seat on the committee.
func (p *Party) IsMember() bool {
	if p == nil || p.charter == nil {
		return false
	}
	role, member := p.charter.SeatRole(p.name)
	return member && role == p.role
}

func (p *Party) checkMember() error {
	if p == nil || p.charter == nil {
		return errNoParty
	}
	if !p.IsMember() {
		return breach("committee.members", "%s %q is not on the committee", p.role, p.name)
	}
	return nil
}

// Seat signs a decryptor's key for the party's seat. That decryptor must answer only through
// [Party.Answer].
func (p *Party) Seat(key secagg.PublicKey) (Seat, error) {
	if err := p.checkMember(); err != nil {
		return Seat{}, err
	}
	return Seat{key, p.sign(p.charter.statement(seatContext, key[:]))}, nil
}

// Answer returns d's locked answer to a request, which need not be trusted. Every survivor must be
// another site, and have signed its upload. A member answers one request for each round's training,
// survey and evaluation, and has that in its ledger first. Under a charter with groups, that one
// request has a part for each group.
func (p *Party) Answer(d *secagg.Decryptor, request []byte) ([]byte, error) {
	if err := p.checkMember(); err != nil {
		return nil, err
	}
	if p.charter.Verifies() && kindVerifiedRequest.starts(request) { // in training, no site signs for any other
		return p.answerVerified(d, request)
	}
	if p.charter.terms.Aggregation.Groups != 0 || stage.IsGroupRequest(request) {
		return p.answerGroups(d, request)
	}
	t, receipts, inner, err := cutRequest(request)
	if err != nil {
		return nil, err
	}
	q, err := secagg.ParseRequest(inner)
	if err != nil {
		return nil, err
	}
	if err := p.charter.checkSurvivors(t, q.Stamps(), receipts, unpledged); err != nil {
		return nil, err
	}
	if err := p.ledger.spend(answers, t, sha256.Sum256(inner), nil); err != nil {
		return nil, err
	}
	return d.AnswerLocked(q)
}

// checkSurvivors leaves the round's committee and parameters to the honest survivors, whose
// signatures cover its label.
func (c *Charter) checkSurvivors(t turn, stamps []secagg.Stamp, receipts []signed, pledgeOf func(survivor int) pledged) error {
	if err := c.checkRound(t.round); err != nil {
		return err
	}
	if len(stamps) < c.terms.MinSurvivors || len(receipts) != len(stamps) {
		return breach("min-survivors", "the sum has %s and %s, and the charter needs %d of each",
			count(len(stamps), "upload"), count(len(receipts), "signature"), max(c.terms.MinSurvivors, len(stamps)))
	}
	counted := make(map[string]bool, len(stamps))
	for i, stamp := range stamps {
		name, err := c.checkReceipt(t, stamp, pledgeOf(i), receipts[i])
		if err != nil {
			return err
		}
		if counted[name] {
			return breach("min-survivors", "%q is counted twice", name)
		}
		counted[name] = true
	}
	return nil
}
