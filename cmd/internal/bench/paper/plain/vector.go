package plain

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"math/big"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
)

type space struct {
	q      *big.Int
	length int
}

func (s space) Modulus() *big.Int          { return s.q }
func (s space) Len() int                   { return s.length }
func (s space) Size() int                  { return (s.length*s.width() + 7) / 8 }
func (s space) Part(parts int) paper.Space { return space{s.q, s.length / parts} }
func (s space) Zero() paper.Vector         { return s.zero() }

// width returns the bits of a residue on the wire.
func (s space) width() int { return new(big.Int).Sub(s.q, one).BitLen() }

// zero takes all residues' words from one allocation, with room for a carry.
func (s space) zero() vector {
	v, room := vector{s, make([]big.Int, s.length)}, len(s.q.Bits())+1
	words := make([]big.Word, s.length*room)
	for i := range v.at {
		v.at[i].SetBits(words[i*room : i*room : (i+1)*room])
	}
	return v
}

type vector struct {
	space
	at []big.Int
}

func (v vector) Part(i, parts int) paper.Vector {
	n := v.length / parts
	return vector{space{v.q, n}, v.at[i*n:][:n]}
}

func (v vector) Draw(seed paper.Seed) {
	block, _ := aes.NewCipher(seed[:]) // a seed is a valid key
	stream := cipher.NewCTR(block, make([]byte, aes.BlockSize))
	width := v.width()
	size := (width + 7) / 8
	batch := make([]byte, 128*size)
	var unread []byte
	for i := 0; i < len(v.at); unread = unread[size:] {
		if len(unread) == 0 {
			clear(batch)
			stream.XORKeyStream(batch, batch)
			unread = batch
		}
		unread[0] >>= 8*size - width
		if v.at[i].SetBytes(unread[:size]).Cmp(v.q) < 0 {
			i++
		}
	}
}

func (v vector) Add(x paper.Vector) { v.each(x, (&calculator{q: v.q}).add) }
func (v vector) Sub(x paper.Vector) { v.each(x, (&calculator{q: v.q}).sub) }

func (v vector) MulAdd(x paper.Vector, factor *big.Int) {
	c, term := calculator{q: v.q}, new(big.Int)
	v.each(x, func(z, v, x *big.Int) {
		c.mul(term, x, factor)
		c.add(z, v, term)
	})
}

// each sets every residue of v from itself and that of x.
func (v vector) each(x paper.Vector, set func(z, v, x *big.Int)) {
	other := x.(vector).at
	for i := range v.at {
		set(&v.at[i], &v.at[i], &other[i])
	}
}

// Append writes the residues as big-endian fields with no bits between them.
func (v vector) Append(dst []byte) []byte {
	dst = append(dst, make([]byte, v.Size())...)
	out, width := dst[len(dst)-v.Size():], v.width()
	var shifted big.Int
	for i := range v.at {
		field, _, after := locate(out, i, width)
		shared := field[0]
		shifted.Lsh(&v.at[i], after).FillBytes(field)
		field[0] |= shared
	}
	return dst
}

func (v vector) Parse(src []byte) error {
	if err := paper.CheckSize(src, v.Size()); err != nil {
		return err
	}
	width := v.width()
	var own []byte
	for i := range v.at {
		field, before, after := locate(src, i, width)
		own = append(own[:0], field...)
		own[0] &= 0xff >> before
		if x := v.at[i].SetBytes(own); x.Rsh(x, after).Cmp(v.q) >= 0 {
			return errors.New("a residue is out of range")
		}
	}
	return nil
}

// locate returns the bytes that field i touches, and how many bits of them lie on either side of it.
func locate(packed []byte, i, width int) (field []byte, before, after uint) {
	from, to := i*width, (i+1)*width
	return packed[from/8 : (to+7)/8], uint(from & 7), uint(-to & 7)
}
