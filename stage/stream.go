package stage

import (
	"bytes"
	"errors"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
)

// A vector of over longVector integers is not held whole. A shorter one is quicker in one piece.
const longVector = 1 << 21

// Streams reports whether [Offer.Stream] is worth its while. It is for long vectors, but not for
// those that are needed whole: to be rotated, committed to or noised.
func (o *Offer) Streams() bool { return o.mayStream() && o.layout.Len() > longVector }

func (o *Offer) mayStream() bool { return o.layout != nil && o.layout.Width() == 0 && !o.commits }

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
		return nil, errors.New("a compact or verified upload needs its whole vector, so it cannot be streamed")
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

// uploadStreamed is [Offer.Upload] for a prepared update and a long vector.
func (o *Offer) uploadStreamed(dst []byte, c *secagg.Client, u quantize.Update) ([]byte, error) {
	s, err := o.stream(c, u)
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

// finishStreamed is [Server.Finish] for an exact sum that nobody needs whole.
func (s *Server) finishStreamed() (result Result, err error) {
	sum, err := s.sum.Unmask()
	if err != nil {
		return Result{}, err
	}
	if result.Mean, err = s.layout.DecodeFrom(sum.Read, &s.names); err != nil {
		return Result{}, err
	}
	if result.Wrong = sum.Wrong(); s.kept != nil {
		result.Ranges = s.kept
	}
	return result, nil
}
