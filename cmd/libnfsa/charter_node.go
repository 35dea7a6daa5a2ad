package main

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A Flower node under a charter, for the length of one message.
func init() {
	register("party.open", openParty)
	register("party.introduce", introduceParty)
	register("party.accept", acceptOffer)
	register("party.answer", answerLocked)
	register("party.clear", checkClearReply)
	register("offer.spend", spendOffer)
}

// A party is an identity in each of its roles. A role's ledger stays locked from its first use
// until release.
type party struct {
	charter  *charter.Charter
	identity *fl.Identity
	dir      string
	site     bool
	seat     charter.Role // empty unless it is a member

	mu      sync.Mutex
	roles   map[charter.Role]*charter.Party
	ledgers []io.Closer
}

func (p *party) as(role charter.Role) (*charter.Party, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.roles[role] == nil {
		opened, ledger, err := fl.OpenParty(p.charter, p.identity, fl.Role(role), p.dir)
		if err != nil {
			return nil, withLedgerHint(err)
		}
		p.roles[role], p.ledgers = opened, append(p.ledgers, ledger)
	}
	return p.roles[role], nil
}

func withLedgerHint(err error) error {
	return fmt.Errorf("%w. In Flower, nfsa-ledger-dir names the ledger's folder", err)
}

func (p *party) release() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, ledger := range p.ledgers {
		_ = ledger.Close() // all of it is on disk already
	}
}

type openPartyIn struct {
	Charter   string    `json:"charter"` // a path, as are the next two
	Identity  string    `json:"identity"`
	LedgerDir string    `json:"ledger_dir"`
	Terms     nodeTerms `json:"terms"`
	capsIn
}

type partyRef struct {
	Party handle `json:"party"` // so that no private key enters Python
}

type openPartyOut struct {
	partyRef
	Fingerprint string `json:"fingerprint"`
	Private     bool   `json:"private"` // the charter has a privacy budget
}

func openParty(in openPartyIn) (out openPartyOut, err error) {
	p := &party{dir: in.LedgerDir, roles: map[charter.Role]*charter.Party{}}
	if p.charter, err = command.LoadCharter(in.Charter); err != nil {
		return out, localError{err, "this node cannot read its charter"}
	}
	if p.charter.Verifies() {
		return out, localError{charter.ErrVerifyInFlower, "this node's charter has verified rounds, which do not run in Flower"}
	}
	if p.identity, err = command.LoadIdentity(in.Identity); err != nil {
		return out, localError{err, "this node cannot read its identity"}
	}
	name, err := p.charter.NameOf(p.identity.Key(), charter.RoleClient)
	if p.site = err == nil; !p.site {
		if name, err = p.charter.NameOf(p.identity.Key(), charter.RoleDecryptor); err != nil {
			err = fmt.Errorf("the roster in %s lacks %v, the identity in %s", in.Charter, p.identity.Key(), in.Identity)
			return out, localError{err, "this node's identity is not on its charter's roster"}
		}
	}
	if role, member := p.charter.SeatRole(name); member {
		p.seat = role
	}
	if err := p.charter.CheckPins(stage.Pins(in.Terms)); err != nil {
		return out, err
	}
	limit, err := in.Caps.tightest()
	if limit != nil {
		err = limit.Covers(p.charter.Privacy())
	}
	if err != nil {
		return out, fmt.Errorf("under this charter, %w", err)
	}
	return openPartyOut{partyRef{hold(p)}, p.charter.Digest().String(), p.charter.Privacy() != nil}, nil
}

type introducePartyIn struct {
	partyRef
	flowerRun
	State []byte `json:"state"` // the decryptor's, which must never have served without this charter
}

type introducePartyOut struct {
	State     []byte `json:"state"` // empty, like Seat, unless the party is a member
	Seat      []byte `json:"seat"`
	Site      bool   `json:"site"`
	LastRound int    `json:"last_round"`
	Run       []byte `json:"run"`
}

func introduceParty(in introducePartyIn) (out introducePartyOut, err error) {
	p, err := lookup[*party](in.Party)
	if err != nil {
		return out, err
	}
	if out.Run, err = in.hashUnder(p.charter); err != nil {
		return out, err
	}
	if out.Site = p.site; p.site {
		site, err := p.as(charter.RoleClient)
		if err != nil {
			return out, err
		}
		out.LastRound = site.LastRound()
	}
	if p.seat == "" {
		return out, nil
	}
	member, err := p.as(p.seat)
	if err != nil {
		return out, err
	}
	d, err := decryptorKey(decryptorKeyIn{in.State})
	if err != nil {
		return out, err
	}
	seat, err := member.Seat(secagg.PublicKey(d.Key))
	out.State, out.Seat, out.LastRound = d.State, seat.Bytes(), max(out.LastRound, member.LastRound())
	return out, err
}

type acceptOfferIn struct {
	partyRef
	flowerRun
	flowerTask
	Offer []byte          `json:"offer"`
	Model []tensor.Tensor `json:"model"`
}

// A charteredOffer takes updates under Flower's names.
type charteredOffer struct {
	*charter.Offer
	names prefix
	site  *charter.Party
}

func (o charteredOffer) Upload(dst []byte, c *secagg.Client, u quantize.Update) ([]byte, error) {
	u.Tensors = o.names.add(u.Tensors)
	return o.Offer.Upload(dst, c, u)
}

func acceptOffer(in acceptOfferIn) (out parseOfferOut, err error) {
	p, err := lookup[*party](in.Party)
	if err != nil {
		return out, err
	}
	if !p.site {
		return out, charter.Breach{Term: "clients", Detail: "this node is a decryptor, and does not train"}
	}
	run, err := in.hashUnder(p.charter)
	if err != nil {
		return out, err
	}
	names := prefixFor(p.charter, in.Model)
	task, err := in.under(p.charter, names.add(in.Model))
	if err != nil {
		return out, err
	}
	site, err := p.as(charter.RoleClient)
	if err != nil {
		return out, err
	}
	task.Hash = in.hash(run)
	offer, err := site.Accept(in.Offer, task)
	if err != nil {
		return out, err
	}
	return holdOffer(charteredOffer{offer, names, site}), nil
}

type offerRef struct {
	Offer handle `json:"offer"`
}

type spendOfferOut struct {
	Epsilon float64 `json:"epsilon"` // of the whole ledger, or 0 without a privacy budget
}

func spendOffer(in offerRef) (spendOfferOut, error) {
	offer, err := lookup[charteredOffer](in.Offer)
	if err != nil {
		return spendOfferOut{}, err
	}
	err = offer.Spend()
	return spendOfferOut{offer.site.Spent()}, err
}

type answerLockedIn struct {
	partyRef
	State   []byte `json:"state"`
	Request []byte `json:"request"`
}

func answerLocked(in answerLockedIn) (out answerRequestOut, err error) {
	p, err := lookup[*party](in.Party)
	if err != nil {
		return out, err
	}
	if p.seat == "" {
		return out, charter.Breach{Term: "committee.members", Detail: "this node is not on the committee"}
	}
	if len(in.State) == 0 {
		return out, errors.New("this node has no decryptor key: it has probably restarted")
	}
	d := new(secagg.Decryptor)
	if err := d.UnmarshalBinary(in.State); err != nil {
		return out, err
	}
	member, err := p.as(p.seat)
	if err != nil {
		return out, err
	}
	answer, err := member.Answer(d, in.Request)
	if err != nil {
		return out, err
	}
	state, err := d.MarshalBinary()
	return answerRequestOut{state, answer, d.Spent()}, err
}

type checkClearReplyIn struct {
	partyRef
	Type string `json:"type"`
}

func checkClearReply(in checkClearReplyIn) (struct{}, error) {
	p, err := lookup[*party](in.Party)
	if err != nil {
		return struct{}{}, err
	}
	return struct{}{}, p.charter.CheckClearReply(in.Type)
}
