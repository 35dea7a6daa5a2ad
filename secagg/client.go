package secagg

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/secagg/crt"
	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
	"github.com/nfsa-fl/nfsa/secagg/tlss"
)

// clientPeers is the number of decryptors whose key agreement a client remembers.
const clientPeers = 1024

// A Client masks vectors. Keep one for many rounds, and key agreement is paid
// once for each decryptor. It is safe for concurrent use.
type Client struct{ keys keyring }

// NewClient returns a client with a fresh key.
func NewClient() (*Client, error) { return newClient(randomBytes()) }

func newClient(private [32]byte) (*Client, error) {
	keys, err := newKeyring(private, clientPeers)
	if err != nil {
		return nil, err
	}
	return &Client{keys}, nil
}

// PublicKey returns the key that names this client among the survivors.
func (c *Client) PublicKey() PublicKey { return c.keys.public }

// Mask appends to dst the upload that hides values, whose magnitudes must be
// within the round's [Params.Limit]. Every call uses a fresh mask.
func (c *Client) Mask(dst []byte, r *Round, values []int32) ([]byte, error) {
	return c.mask(dst, r, values, newNonce())
}

// MaskWrapping is [Client.Mask] for values that may each reach [Params.Capacity], as noise must be
// free to. They are added modulo the slots' primes, so the caller must see to it that the sum stays
// within the capacity too. One that does not comes out wrong, and may spoil others in its residue.
func (c *Client) MaskWrapping(dst []byte, r *Round, values []int32) ([]byte, error) {
	return c.maskWithin(dst, r, values, newNonce(), (*Params).Capacity)
}

func newNonce() (n nonce) {
	rand.Read(n[:])
	return n
}

func (c *Client) mask(dst []byte, r *Round, values []int32, n nonce) ([]byte, error) {
	return c.maskWithin(dst, r, values, n, (*Params).Limit)
}

func (c *Client) maskWithin(dst []byte, r *Round, values []int32, n nonce, limit func(*Params) int32) ([]byte, error) {
	if err := c.check(r, len(values)); err != nil {
		return nil, err
	}
	p := r.params
	return c.upload(dst, r, n, p.encoderOf(values, 0, limit(p)))
}

// encoderOf returns the encoder of a vector's values, the first of which has the given index.
func (p *Params) encoderOf(values []int32, first int, limit int32) encoder {
	return func(slot crt.Slot, row []uint64, from, to int) error {
		err := slot.Mask(row, values[from-first:to-first], limit)
		if errors.Is(err, crt.ErrLimit) {
			err = fmt.Errorf("secagg: a value's magnitude is above %d, the limit for %d clients at %d bits: scale the values down", limit, p.Clients, p.Bits)
		}
		return err
	}
}

// check reports why c cannot mask a vector of this length in r.
func (c *Client) check(r *Round, length int) error {
	if err := c.checkRound(r); err != nil {
		return err
	}
	if length != r.params.Length {
		return fmt.Errorf("secagg: got %d values, and the round sums %d", length, r.params.Length)
	}
	return nil
}

func (c *Client) checkRound(r *Round) error {
	if c == nil || c.keys.private == nil {
		return notFrom("NewClient")
	}
	return r.check()
}

// An encoder sets row to the residues of a vector's values [from, to), minus what row holds.
type encoder func(slot crt.Slot, row []uint64, from, to int) error

// upload appends to dst the upload that hides the vector of encode.
func (c *Client) upload(dst []byte, r *Round, n nonce, encode encoder) ([]byte, error) {
	p := r.params
	out := slices.Grow(dst, p.uploadSize())[:len(dst)+p.uploadSize()]
	upload := out[len(dst):]
	copy(upload, c.header(r, n))
	corrections, masked := p.splitUpload(upload)

	key := rns.Borrow(p.sharing.SecretSize())
	defer key.Release()
	err := c.drawKey(key.Words, corrections, r, n)
	if err == nil {
		err = r.maskAll(masked, encode, key.Words, 0, p.grid().blocks())
	}
	if err != nil {
		clear(upload)
		return nil, err
	}
	return out, nil
}

func (c *Client) header(r *Round, n nonce) []byte {
	return slices.Concat(kindUpload.start(nil), r.label[:], c.keys.public[:], n[:])
}

func (p *Params) splitUpload(upload []byte) (corrections, masked []byte) {
	payload := upload[uploadHeaderSize:]
	return payload[:p.correctionsSize()], payload[p.correctionsSize():]
}

// drawKey derives the mask's key from the committee's pads, and packs the
// corrections that let any threshold of decryptors rebuild it.
func (c *Client) drawKey(key []uint64, packed []byte, r *Round, n nonce) (err error) {
	p := r.params
	seeds := make([]tlss.Seed, len(r.committee))
	defer clear(seeds)
	for m, decryptor := range r.committee {
		if seeds[m], err = c.keys.seed(pair{c.keys.public, decryptor}, r.label, n); err != nil {
			return err
		}
	}
	corrections := rns.Borrow(p.corrections() * p.basis.Size())
	defer corrections.Release()
	if err := p.sharing.Draw(corrections.Words, key, seeds); err != nil {
		return err
	}
	for correction := range slices.Chunk(corrections.Words, p.basis.Size()) {
		p.basis.Pack(packed, correction)
		packed = packed[p.shareSize():]
	}
	return nil
}

// maskAll writes the blocks [first, end) to the start of masked, on all cores.
func (r *Round) maskAll(masked []byte, encode encoder, key []uint64, first, end int) error {
	g := r.params.grid()
	return inParallel(end-first, g.residuesPerBlock(), func(from, to int) error {
		return r.maskBlocks(masked[g.offset(from):], encode, key, first+from, first+to)
	})
}

// maskBlocks writes D*CRT(x) - F(key), as the residues x - hi and the low parts.
// It does every block even after a value beyond the limit, so as not to tell where that is.
func (r *Round) maskBlocks(masked []byte, encode encoder, key []uint64, from, to int) error {
	p, g := r.params, r.params.grid()
	mask, err := p.openMask(key, r.maskInput)
	if err != nil {
		return err
	}
	defer mask.Close()
	var failure error
	for block := from; block < to; block++ {
		hi, lo := mask.Block(uint32(block))
		columns, data := g.columns(block), masked[g.offset(block-from):]
		for i, slot := range p.encoding {
			c := hi[i][:columns]
			p.basis.Primes[i].Negate(c[:checkColumns])
			first, end := g.run(block, i)
			if err := encode(slot, c[checkColumns:], first, end); err != nil {
				failure = err
			}
			kernel.Pack(data[g.rowOffset(block, i):], c, g.width)
		}
		kernel.Pack(data[g.rowOffset(block, g.slots):], lo[:columns], g.lowWidth)
	}
	return failure
}
