package charter

import (
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// An Offer is an invitation to one sum that keeps to the charter, and to the site's ledger.
type Offer struct {
	party    *Party
	offer    *stage.Offer
	spend    func() error
	uploaded atomic.Bool
	guard    *[32]byte // see quantize.Update
}

// Accept holds an offer and its task, which need not be trusted, against every term. A site calls
// it before it trains. As with [stage.ParseOffer], the model must not change until the upload.
func (p *Party) Accept(offer []byte, t Task) (*Offer, error) {
	if p == nil || p.charter == nil {
		return nil, errNoParty
	}
	if p.role != RoleClient {
		return nil, breach("clients", "%q has joined as a decryptor, and does not train", p.name)
	}
	check := p.checkOffer
	if p.charter.Verifies() {
		check = p.checkVerifiedOffer
	}
	o, err := check(offer, t)
	if err != nil {
		return nil, err
	}
	accepted := &Offer{party: p, offer: o, guard: new([32]byte)}
	_, _ = rand.Read(accepted.guard[:]) // it never fails
	sequel := accepted.sequel(t)
	accepted.spend = sync.OnceValue(func() error { return p.ledger.spend(uploads, accepted.turn(), sequel, o.Private()) })
	if err := p.ledger.checkUpload(accepted.turn(), sequel, o.Private()); err != nil {
		return nil, err
	}
	return accepted, nil
}

// checkOffer holds an offer and its task against all terms but those of [Verify].
func (p *Party) checkOffer(offer []byte, t Task) (*stage.Offer, error) {
	proofs, inner, err := cutOffer(offer)
	if err != nil {
		return nil, err
	}
	c := p.charter
	o, err := t.parse(inner, c.bind(t.Hash))
	if err != nil {
		return nil, err
	}
	if err := c.CheckTask(o.Number(), o.Evaluate(), t); err != nil {
		return nil, err
	}
	if err := c.checkGroup(o.Group()); err != nil {
		return nil, err
	}
	if err := p.checkCommittee(o.Round().Committee(), proofs); err != nil {
		return nil, err
	}
	return o, c.checkOffer(o, t.Model)
}

// checkVerifiedOffer also holds the task's model, and the round's bounds, against their certificate.
func (p *Party) checkVerifiedOffer(offer []byte, t Task) (*stage.Offer, error) {
	c := p.charter
	standing, inner, err := cutVerifiedOffer(offer)
	if err != nil {
		return nil, err
	}
	f, err := c.checkStanding(standing, t.Model)
	if err != nil {
		return nil, err
	}
	t.Hash = f.bind(t.Hash)
	o, err := p.checkOffer(inner, t)
	if err != nil {
		return nil, err
	}
	if err := c.checkLag(f, turn{round: o.Number(), evaluate: o.Evaluate()}); err != nil || o.Evaluate() {
		return o, err
	}
	return c.follow(o, f, t.Model)
}

// parse refuses an offer of another kind than the task.
func (t Task) parse(offer []byte, hash [32]byte) (*stage.Offer, error) {
	if t.Query != "" {
		return stage.ParseQuery(offer, hash)
	}
	return stage.ParseHashedOffer(offer, t.Model, hash)
}

// checkCommittee accepts the charter's members in their order, less any that are absent.
func (p *Party) checkCommittee(keys []secagg.PublicKey, proofs []signed) error {
	if len(proofs) != len(keys) {
		return breach("committee.members", "%s came with %s", count(len(keys), "key"), count(len(proofs), "signature"))
	}
	var known []Seat
	if last := p.committee.Load(); last != nil {
		known = *last
	}
	seats, before := make([]Seat, len(keys)), -1
	for i, key := range keys {
		if seats[i] = (Seat{key, proofs[i]}); !slices.Contains(known, seats[i]) {
			if err := p.charter.checkSeat(seats[i]); err != nil {
				return err
			}
		}
		place := p.charter.seats[seats[i].Identity()]
		if place <= before {
			return breach("committee.members", "%q sits twice, or out of order", p.charter.terms.Committee.Members[place])
		}
		before = place
	}
	p.committee.Store(&seats)
	return nil
}

func (o *Offer) turn() turn { return turn{o.Number(), o.Evaluate(), o.Group(), o.Survey()} }

// sequel ties a survey to the one sum that may follow it in its round: that of the same task, without
// peaks. If two sums had peaks, the server could leave one site out of the second, and read that one's.
func (o *Offer) sequel(t Task) (hash [32]byte) {
	if layout := o.offer.Layout(); layout != nil && (layout.Surveys() || !layout.HasPeaks()) {
		return o.party.charter.bind(t.Hash)
	}
	return hash
}

// Survey is [stage.Offer.Survey].
func (o *Offer) Survey() bool { return o.offer.Survey() }

// Number returns the round's number.
func (o *Offer) Number() int { return o.offer.Number() }

// Evaluate reports whether the sum is of a weight and metrics alone.
func (o *Offer) Evaluate() bool { return o.offer.Evaluate() }

// Round returns the sum's parameters and committee.
func (o *Offer) Round() *secagg.Round { return o.offer.Round() }

// Spend writes the offer's round into the ledger, after which no other offer for it is accepted.
// [Offer.Upload] does so by itself. Call it before training: otherwise the server could try model
// after model, and learn from which of them fail, crash or take long.
func (o *Offer) Spend() error { return o.spend() }

// Upload spends the round, and appends c's signed upload of u to dst. It works once. The caller may
// send the same bytes again, but two uploads for one round would reveal their difference.
func (o *Offer) Upload(dst []byte, c *secagg.Client, u quantize.Update) ([]byte, error) {
	u.Guard = o.guard
	return o.sign(dst, func(dst []byte) ([]byte, error) { return o.offer.Upload(dst, c, u) })
}

// Streams is [stage.Offer.Streams].
func (o *Offer) Streams() bool { return o.offer.Streams() }

// Stream is [Offer.Upload] for an upload that is masked as it is written, which also works once. To
// send it again, keep its bytes.
func (o *Offer) Stream(c *secagg.Client, u quantize.Update) (*secagg.Stream, error) {
	u.Guard = o.guard
	return o.signStream(func() (*secagg.Stream, error) { return o.offer.Stream(c, u) })
}

// StreamPrivate is [Offer.Stream] for a differentially private sum.
func (o *Offer) StreamPrivate(c *secagg.Client, contribution privacy.Contribution) (*secagg.Stream, error) {
	return o.signStream(func() (*secagg.Stream, error) { return o.offer.StreamPrivate(c, contribution) })
}

func (o *Offer) signStream(open func() (*secagg.Stream, error)) (*secagg.Stream, error) {
	if err := o.useUp(); err != nil {
		return nil, err
	}
	s, err := open()
	if err != nil {
		return nil, err
	}
	receipt := o.party.sign(o.party.charter.receipt(o.turn(), s.Stamp(), unpledged(0)))
	s.Prepend(append(kindUpload.start(nil), receipt[:]...))
	return s, nil
}

// Private is [stage.Offer.Private].
func (o *Offer) Private() *privacy.Layout { return o.offer.Private() }

// UploadPrivate is [Offer.Upload] for a differentially private sum.
func (o *Offer) UploadPrivate(dst []byte, c *secagg.Client, contribution privacy.Contribution) ([]byte, error) {
	return o.sign(dst, func(dst []byte) ([]byte, error) { return o.offer.UploadPrivate(dst, c, contribution) })
}

// UploadReply is [Offer.Upload] for the reply to a query.
func (o *Offer) UploadReply(dst []byte, c *secagg.Client, reply []tensor.Tensor) ([]byte, error) {
	return o.sign(dst, func(dst []byte) ([]byte, error) { return o.offer.UploadReply(dst, c, reply) })
}

// ClipReply is [stage.Offer.ClipReply].
func (o *Offer) ClipReply(reply []tensor.Tensor) (privacy.Contribution, error) {
	return o.offer.ClipReply(reply)
}

// useUp succeeds once.
func (o *Offer) useUp() error {
	if err := o.Spend(); err != nil {
		return err
	}
	if o.uploaded.Swap(true) {
		return errors.New("this offer has had its upload")
	}
	return nil
}

func (o *Offer) sign(dst []byte, mask func(dst []byte) ([]byte, error)) ([]byte, error) {
	if err := o.useUp(); err != nil {
		return dst, err
	}
	upload, err := mask(append(kindUpload.start(dst), make([]byte, signedSize)...))
	if err != nil {
		return dst, err
	}
	_, masked, stamp, err := cutUpload(upload[len(dst):])
	if err != nil {
		return dst, err
	}
	pledge, err := pledgedIn(o.offer, masked)
	if err != nil {
		return dst, err
	}
	receipt := o.party.sign(o.party.charter.receipt(o.turn(), stamp, pledge))
	copy(upload[len(dst)+prefixSize:], receipt[:])
	return upload, nil
}

// Vector is [stage.Offer.Vector].
func (o *Offer) Vector(dst []int32, u quantize.Update) ([]int32, error) {
	u.Guard = o.guard
	return o.offer.Vector(dst, u)
}
