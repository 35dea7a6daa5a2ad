package secagg

import (
	"errors"
	"io"
	"slices"
	"sync/atomic"

	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

// batchValues is about how many values a stream holds at a time: enough to keep eight cores busy.
const batchValues = 1 << 20

// A Stream is an upload that is masked as it is written, so that neither the vector nor the upload
// is ever whole in memory.
type Stream struct {
	client  *Client
	round   *Round
	nonce   nonce
	fill    func(dst []int32, from int)
	limit   int32
	prefix  []byte
	written atomic.Bool
}

// Stream is [Client.Mask] for a vector that fill gives piece by piece, in order: each call must set
// dst to the values from the given index on.
func (c *Client) Stream(r *Round, fill func(dst []int32, from int)) (*Stream, error) {
	return c.streamWithin(r, fill, (*Params).Limit)
}

// StreamWrapping is [Client.Stream] for the values that [Client.MaskWrapping] takes.
func (c *Client) StreamWrapping(r *Round, fill func(dst []int32, from int)) (*Stream, error) {
	return c.streamWithin(r, fill, (*Params).Capacity)
}

func (c *Client) streamWithin(r *Round, fill func(dst []int32, from int), limit func(*Params) int32) (*Stream, error) {
	if err := c.checkRound(r); err != nil {
		return nil, err
	}
	if fill == nil {
		return nil, errors.New("secagg: a stream needs a function that gives its values")
	}
	return &Stream{client: c, round: r, nonce: newNonce(), fill: fill, limit: limit(r.params)}, nil
}

// Prepend puts the caller's own bytes before all that the stream has.
func (s *Stream) Prepend(prefix []byte) { s.prefix = slices.Concat(prefix, s.prefix) }

// Stamp is the [StampOf] the upload.
func (s *Stream) Stamp() Stamp { return survivor{s.client.keys.public, s.nonce}.stamp(s.round.label) }

// Size returns the number of bytes that [Stream.WriteTo] writes.
func (s *Stream) Size() int64 { return int64(len(s.prefix) + s.round.params.uploadSize()) }

// WriteTo works once, even if it fails: two vectors under one mask would reveal their difference. To
// send an upload again, keep its bytes. It stops before a piece with a value beyond the limit.
func (s *Stream) WriteTo(w io.Writer) (written int64, err error) {
	if s == nil || s.round == nil {
		return 0, notFrom("Client.Stream")
	}
	if s.written.Swap(true) {
		return 0, errors.New("secagg: this stream has been written, and its mask must not be used twice")
	}
	write := func(b []byte) error {
		n, err := w.Write(b)
		written += int64(n)
		return err
	}
	p, g := s.round.params, s.round.params.grid()
	key := rns.Borrow(p.sharing.SecretSize())
	defer key.Release()
	corrections := make([]byte, p.correctionsSize())
	if err := s.client.drawKey(key.Words, corrections, s.round, s.nonce); err != nil {
		return 0, err
	}
	err = write(slices.Concat(s.prefix, s.client.header(s.round, s.nonce), corrections))

	batch := ceilDiv(batchValues, g.valuesPerBlock())
	values, masked := make([]int32, min(batch*g.valuesPerBlock(), g.length)), make([]byte, min(g.offset(batch), g.size()))
	defer clear(values)
	for block := 0; block < g.blocks() && err == nil; block += batch {
		first := block * g.valuesPerBlock()
		s.fill(values[:min(len(values), g.length-first)], first)
		if err = s.round.maskAll(masked, p.encoderOf(values, first, s.limit), key.Words, block, min(block+batch, g.blocks())); err == nil {
			err = write(masked[:min(len(masked), g.size()-g.offset(block))])
		}
	}
	return written, err
}
