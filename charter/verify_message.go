package charter

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

// The messages of a verified study, as docs/spec/verified.md gives them. The first two wrap a charter's usual ones.

func appendVerifiedOffer(s Standing, offer []byte) []byte {
	return append(appendField(appendField(kindVerifiedOffer.start(nil), s.Certificate), s.Bounds), offer...)
}

func cutVerifiedOffer(offer []byte) (s Standing, rest []byte, err error) {
	if kindOffer.starts(offer) {
		return s, nil, breach("verify", "the task comes without its model's certificate")
	}
	b, err := kindVerifiedOffer.open(offer, 0)
	if err != nil {
		return s, nil, err
	}
	in := fields{rest: b}
	if s = (Standing{in.next(), in.next()}); in.short {
		return s, nil, kindVerifiedOffer.malformed()
	}
	return s, in.rest, nil
}

// A pledged is what a site's receipt covers besides the stamp. The zero value is for an upload without commitments.
type pledged struct {
	parts  int
	pledge stage.Pledge
}

func unpledged(int) pledged { return pledged{} }

func (p pledged) bytes() []byte {
	if p.parts == 0 {
		return nil
	}
	return append(binary.LittleEndian.AppendUint32(nil, uint32(p.parts)), p.pledge[:]...)
}

// A pledger is a [stage.Offer] or a [stage.Server].
type pledger interface {
	Parts() int
	Pledge(upload []byte) (stage.Pledge, error)
}

func pledgedIn(sum pledger, upload []byte) (p pledged, err error) {
	if p.parts = sum.Parts(); p.parts > 0 {
		p.pledge, err = sum.Pledge(upload)
	}
	return p, err
}

// A verifiedRequest is the request for a sum whose uploads have commitments.
type verifiedRequest struct {
	*secagg.Request
	turn     turn
	parts    int
	pledges  []stage.Pledge
	receipts []signed
	digest   hash // of all of it
}

func (q verifiedRequest) pledged(survivor int) pledged { return pledged{q.parts, q.pledges[survivor]} }

func appendVerifiedRequest(parts int, pledges []stage.Pledge, request []byte) []byte {
	var all []byte
	for _, pledge := range pledges {
		all = append(all, pledge[:]...)
	}
	return append(appendField(binary.LittleEndian.AppendUint32(kindVerifiedRequest.start(nil), uint32(parts)), all), request...)
}

func parseVerifiedRequest(request []byte) (q verifiedRequest, err error) {
	b, err := kindVerifiedRequest.open(request, 4)
	if err != nil {
		return q, err
	}
	in := fields{rest: b[4:]}
	pledges := in.next()
	if in.short {
		return q, kindVerifiedRequest.malformed()
	}
	var inner []byte
	if q.turn, q.receipts, inner, err = cutRequest(in.rest); err != nil {
		return q, err
	}
	if q.Request, err = secagg.ParseRequest(inner); err != nil {
		return q, err
	}
	parts := binary.LittleEndian.Uint32(b)
	if q.turn.evaluate || parts == 0 || parts > secagg.MaxParts || len(pledges) != len(q.Survivors())*sha256.Size {
		return q, kindVerifiedRequest.malformed()
	}
	for pledge := range slices.Chunk(pledges, sha256.Size) {
		q.pledges = append(q.pledges, stage.Pledge(pledge))
	}
	q.parts, q.digest = int(parts), sha256.Sum256(request)
	return q, nil
}

// A claim is all that a member needs to check a step, besides the state before it.
type claim struct {
	task                             hash
	request, offer, verdict, opening []byte
}

func (c claim) bytes() []byte {
	b := append(kindClaim.start(nil), c.task[:]...)
	return append(appendField(appendField(appendField(b, c.request), c.offer), c.verdict), c.opening...)
}

func parseClaim(data []byte) (c claim, err error) {
	b, err := kindClaim.open(data, len(c.task))
	if err != nil {
		return c, err
	}
	in := fields{rest: b[len(c.task):]}
	c = claim{task: hash(b), request: in.next(), offer: in.next(), verdict: in.next()}
	if c.opening = in.rest; in.short {
		return c, kindClaim.malformed()
	}
	return c, nil
}
