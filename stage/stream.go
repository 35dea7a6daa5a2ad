package stage

import (
	"bytes"
	"errors"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
)

// A vector of over longVector integers is not held whole. A shorter one is quicker in one piece.
const longVector = 1 << 21

var errWhole = errors.New("a compact or verified upload needs its whole vector, so it cannot be streamed")

// Streams reports whether [Offer.Stream] or [Offer.StreamPrivate] is worth its while. It is for long
// vectors, but not for those that are needed whole: to be packed into residues, or committed to.
func (o *Offer) Streams() bool { return o.mayStream() && o.round.Params().Config().Length > longVector }

func (o *Offer) mayStream() bool {
	return !o.commits && (o.private != nil || o.layout != nil && o.layout.Width() == 0)
}

// Stream is [Offer.Upload] for an upload that is quantized and masked as it is written. It has checked
// all of u by the time it returns. u's tensors must not change until the stream has been written.
func (o *Offer) Stream(c *secagg.Client, u quantize.Update) (*secagg.Stream, error) {
	u, err := o.prepare(u)
	if err != nil {
		return nil, err
	}
	return o.stream(c, u)
}

// stream takes a prepared update.
func (o *Offer) stream(c *secagg.Client, u quantize.Update) (*secagg.Stream, error) {
	if !o.mayStream() {
		return nil, errWhole
	}
	fill, err := o.layout.Encoder(u)
	if err != nil {
		return nil, err
	}
	s, err := c.Stream(o.round, fill)
	if err == nil {
		s.Prepend(appendNames(nil, u.MetricNames()))
	}
	return s, err
}

// StreamPrivate is [Offer.UploadPrivate] for an upload that is noised and masked as it is written.
func (o *Offer) StreamPrivate(c *secagg.Client, contribution privacy.Contribution) (*secagg.Stream, error) {
	switch {
	case o.private == nil:
		return nil, errNotPrivate
	case !o.mayStream():
		return nil, errWhole
	}
	fill, err := o.private.Encoder(contribution)
	if err != nil {
		return nil, err
	}
	s, err := c.StreamWrapping(o.round, fill)
	if err == nil {
		s.Prepend(appendNames(nil, nil))
	}
	return s, err
}

// appendStream appends to dst the stream that open returns.
func appendStream(dst []byte, open func() (*secagg.Stream, error)) ([]byte, error) {
	s, err := open()
	if err != nil {
		return dst, err
	}
	upload := bytes.NewBuffer(dst)
	upload.Grow(int(s.Size()))
	if _, err := s.WriteTo(upload); err != nil {
		return dst, err
	}
	return upload.Bytes(), nil
}

// finishStreamed is [Server.Finish] for a sum that nobody needs whole.
func (s *Server) finishStreamed() (result Result, err error) {
	sum, err := s.sum.Unmask()
	if err != nil {
		return Result{}, err
	}
	if s.private != nil {
		var mean privacy.Mean
		survivors := len(s.Survivors())
		mean, err = s.private.DecodeFrom(sum.Read, survivors)
		result = privateResult(mean, survivors)
	} else {
		result.Mean, err = s.layout.DecodeFrom(sum.Read, &s.names)
	}
	if err != nil {
		return Result{}, err
	}
	if result.Wrong = sum.Wrong(); s.kept != nil {
		result.Ranges = s.kept
	}
	return result, nil
}
