package stage

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/pool"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

var vectors pool.Pool[int32]

// An Offer is a server's invitation to one attempt, as a client has checked it.
type Offer struct {
	terms terms
	round *secagg.Round
	// Training and evaluation have one of these two. A query may have the second.
	layout  *quantize.Layout
	private *privacy.Layout
	query   *query

	model   []tensor.Tensor
	commits bool
}

// ParseOffer checks an offer, which need not be trusted, against the model that came with it: the
// label must bind this model, layout, run and round. The model must not change until the last
// call of [Offer.Upload], which takes the changes from it.
func ParseOffer(offer []byte, model []tensor.Tensor) (*Offer, error) {
	return ParseHashedOffer(offer, model, Hash(model))
}

// ParseHashedOffer is [ParseOffer] for a caller that has computed [Attempt.ModelHash] itself.
func ParseHashedOffer(offer []byte, model []tensor.Tensor, hash [32]byte) (*Offer, error) {
	return parseOffer(offer, hash, func(o *Offer, t terms) (err error) {
		o.model = model
		switch {
		case isQuery(t.layout):
			err = errQuery
		case privacy.IsLayout(t.layout):
			o.private, err = parsePrivate(t, model, o.round.Params())
		default:
			o.layout, err = quantize.ParseLayout(t.layout, summed(model, t.evaluate))
		}
		return err
	})
}

func parseOffer(offer []byte, hash [32]byte, parseLayout func(*Offer, terms) error) (*Offer, error) {
	t, rest, err := cutTerms(offer)
	if err != nil {
		return nil, err
	}
	o := new(Offer)
	if o.round, err = secagg.ParseRound(rest); err != nil {
		return nil, err
	}
	if err := parseLayout(o, t); err != nil {
		return nil, err
	}
	if o.round.Context() != t.context(hash) {
		return nil, errors.New("the round's label is for another model, config or layout than the one that this client was sent")
	}
	if p := o.round.Params(); o.layout != nil && (p.Config().Length != o.layout.Len() || p.Limit() != o.layout.Limit()) {
		return nil, fmt.Errorf("the round sums %d integers of at most ±%d, but its layout has %d of at most ±%d",
			p.Config().Length, p.Limit(), o.layout.Len(), o.layout.Limit())
	}
	if o.layout != nil {
		if err := checkResidues(o.layout, o.round.Params()); err != nil {
			return nil, err
		}
	}
	if err := o.checkGroup(t); err != nil {
		return nil, err
	}
	t.layout = nil // a view of the caller's buffer
	o.terms = t
	return o, nil
}

// Round returns the attempt's parameters and committee, for the client to hold against its policy.
func (o *Offer) Round() *secagg.Round { return o.round }

// Evaluate reports whether the attempt sums only a weight and metrics.
func (o *Offer) Evaluate() bool { return o.terms.evaluate }

// Number returns the round's number.
func (o *Offer) Number() int { return o.terms.round }

// Layout returns where each part of an update lies in the vector, and at what scale. It is nil if
// the offer is [Offer.Private], or from [ParseQuery].
func (o *Offer) Layout() *quantize.Layout { return o.layout }

// Upload appends c's upload of u to dst. An evaluation ignores u's tensors, and a metric that
// cannot be sent is left out. No error holds a value of the update, so the client may show it to
// the server.
func (o *Offer) Upload(dst []byte, c *secagg.Client, u quantize.Update) ([]byte, error) {
	u, err := o.prepare(u)
	if err != nil {
		return dst, err
	}
	if o.layout.Width() != 0 {
		return o.uploadResidues(dst, c, u)
	}
	if o.Streams() {
		return appendStream(dst, func() (*secagg.Stream, error) { return o.stream(c, u) })
	}
	values, release := vectors.Borrow(o.layout.Len())
	defer release()
	if values, err = o.layout.Encode(values[:0], u); err != nil {
		return dst, err
	}
	return o.mask(dst, c, u.MetricNames(), vector{integers: values})
}

// mask appends the upload of v to dst.
func (o *Offer) mask(dst []byte, c *secagg.Client, metrics []string, v vector) (upload []byte, err error) {
	names, p := appendNames(nil, metrics), o.round.Params()
	upload = append(slices.Grow(dst, len(names)+p.UploadSize()+p.CommitSize(o.Parts())), names...)
	switch {
	case v.residues != nil:
		upload, err = c.MaskResidues(upload, o.round, v.residues)
	case o.private != nil:
		upload, err = c.MaskWrapping(upload, o.round, v.integers)
	default:
		upload, err = c.Mask(upload, o.round, v.integers)
	}
	if err == nil {
		upload, err = o.commit(upload, len(dst), c, v)
	}
	if err != nil {
		return dst, err
	}
	return upload, nil
}

// Vector appends to dst the integers that [Offer.Upload] masks, for those who check the sum. It
// fails in a compact round that rotates a tensor.
func (o *Offer) Vector(dst []int32, u quantize.Update) ([]int32, error) {
	u, err := o.prepare(u)
	if err != nil {
		return dst, err
	}
	return o.layout.Encode(dst, u)
}

func (o *Offer) prepare(u quantize.Update) (quantize.Update, error) {
	switch {
	case o.query != nil:
		return u, errQuery
	case o.private != nil:
		return u, errPrivate
	}
	u.Tensors, u.Weight = summed(u.Tensors, o.terms.evaluate), o.weigh(u.Weight)
	u.Seed += uint64(o.terms.round) << 32 // the same noise in every round would not average out
	if !o.terms.notes {
		u, _ = u.Trim(o.layout.MaxMetrics())
		return u, nil
	}
	return o.layout.Prepare(u)
}
