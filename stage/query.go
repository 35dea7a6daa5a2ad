package stage

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage/internal/tally"
	"github.com/nfsa-fl/nfsa/tensor"
)

// queryVersion is that of a query's layout. It follows those of packages quantize and privacy.
const queryVersion = 3

// The errors of a reply to a query wrap one of these. A server may hear their own text, and no more:
// the names and shapes of a reply can depend on a site's data.
var (
	ErrMisfit    = tally.ErrMisfit
	ErrNotFinite = tally.ErrNotFinite
)

var (
	errQuery   = errors.New("the offer is for the sum of a query, and not for training or evaluation")
	errNoQuery = errors.New("the offer is not for the sum of a query")
)

// A Query makes an [Attempt] add up the clients' replies, where it would average their updates.
// It needs no model and no range, and its slots have 32 bits.
type Query struct {
	// Like has the names and shapes of every reply, with up to 100,000 values, which are not read.
	// A total is int64 or uint64 where Like has integers or bools and it is whole, and otherwise float64.
	Like []tensor.Tensor
	// Norm is that to which each reply is clipped under a privacy budget. All totals are then float64.
	Norm float64
}

// Check reports shapes that no sum can have.
func (q Query) Check() error {
	_, err := tally.ShapesOf(q.Like)
	return err
}

// A Total is the outcome of a [Query].
type Total struct {
	Tensors []tensor.Tensor // by name
	// Deviation is that of the noise in each value, and 0 without a privacy budget.
	Deviation float64
}

// A query is the layout of a [Query]. Under a privacy budget it has only the shapes.
type query struct {
	shapes *tally.Shapes
	exact  *tally.Layout
}

// planQuery sets p's layouts, and the parts of c that follow from them.
func (a Attempt) planQuery(p *plan, c *secagg.Config) (err error) {
	if a.Evaluate {
		return errors.New("the sum of a query takes the place of a round's training, and not of its evaluation")
	}
	q := new(query)
	limit, tooMany := secagg.Limit(maxBits, a.Clients)
	if q.shapes, err = tally.ShapesOf(a.Query.Like); cmp.Or(err, tooMany) != nil {
		return cmp.Or(err, tooMany)
	}
	p.query, p.bytes, c.Bits = q, appendField([]byte{queryVersion}, q.shapes.Bytes()), maxBits
	if a.Privacy == nil {
		if q.exact, err = tally.NewLayout(q.shapes, a.Clients, limit); err == nil {
			c.Length = q.exact.Len()
		}
		return err
	}
	c.Length, c.MinSurvivors = q.shapes.Values(), a.leastPrivate()
	slots := privacy.Slots{Clients: a.Clients, MinSurvivors: c.MinSurvivors, Capacity: limit * int32(a.Clients)}
	if p.private, err = privacy.NewQueryLayout(a.Privacy, c.Length, a.Query.Norm, slots); err == nil {
		p.bytes = append(p.bytes, p.private.Bytes()...)
	}
	return err
}

func isQuery(layout []byte) bool { return len(layout) > 0 && layout[0] == queryVersion }

// ParseQuery is [ParseHashedOffer] for the sum of a [Query]. hash is the attempt's ModelHash, which
// by default is Hash(nil). The client then calls [Offer.UploadReply] or, if the offer is
// [Offer.Private], [Offer.ClipReply] and [Offer.UploadPrivate].
func ParseQuery(offer []byte, hash [32]byte) (*Offer, error) {
	return parseOffer(offer, hash, func(o *Offer, t terms) error {
		if !isQuery(t.layout) || t.evaluate {
			return errNoQuery
		}
		return o.parseQuery(t.layout[1:])
	})
}

func (o *Offer) parseQuery(layout []byte) (err error) {
	shapes, noise, ok := cutField(layout)
	if !ok {
		return errMalformed
	}
	q, p := new(query), o.round.Params()
	if q.shapes, err = tally.ParseShapes(shapes); err != nil {
		return err
	}
	c, length := p.Config(), q.shapes.Values()
	if len(noise) > 0 {
		o.private, err = privacy.ParseQueryLayout(noise, length, slotsOf(p))
	} else if q.exact, err = tally.NewLayout(q.shapes, c.Clients, p.Limit()); err == nil {
		length = q.exact.Len()
	}
	if o.query = q; err == nil && (c.Length != length || c.Bits != maxBits) {
		return fmt.Errorf("the round sums %d integers of %d bits, but its layout has %d of %d", c.Length, c.Bits, length, maxBits)
	}
	return err
}

// UploadReply appends c's upload of a reply to dst. Its tensors may have any types. An error is for
// the client's own log: see [ErrMisfit].
func (o *Offer) UploadReply(dst []byte, c *secagg.Client, reply []tensor.Tensor) ([]byte, error) {
	switch {
	case o.query == nil:
		return dst, errNoQuery
	case o.private != nil:
		return dst, errPrivate
	}
	values, err := o.query.exact.Encode(nil, reply)
	if err != nil {
		return dst, err
	}
	return o.mask(dst, c, nil, vector{integers: values})
}

// ClipReply returns a reply's contribution to a private sum. As with [privacy.Layout.FromClient], an
// error comes with the zero contribution, and the server must not learn of it.
func (o *Offer) ClipReply(reply []tensor.Tensor) (privacy.Contribution, error) {
	switch {
	case o.query == nil:
		return privacy.Contribution{}, errNoQuery
	case o.private == nil:
		return privacy.Contribution{}, errNotPrivate
	}
	values, err := o.query.shapes.Flatten(reply)
	if err != nil {
		return privacy.Contribution{}, err
	}
	return o.private.FromReply(values)
}

func (s *Server) decodeQuery(sum []int32) (Result, error) {
	if s.private == nil {
		tensors, err := s.query.exact.Decode(sum)
		return Result{Total: &Total{Tensors: tensors}}, err
	}
	values, deviation, err := s.private.Total(sum, len(s.Survivors()))
	if err != nil {
		return Result{}, err
	}
	return Result{Total: &Total{s.query.shapes.Unflatten(values), deviation}}, nil
}
