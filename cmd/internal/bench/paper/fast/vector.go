// Package fast is the paper's arithmetic on the kernels that secagg runs on, so that protocols can
// be compared with no slow arithmetic in the way. A modulus is a product of word-sized primes, and
// a vector is a row of residues for each.
package fast

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"
	"math/big"
	"slices"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/secagg/crt"
)

// Arithmetic masks in the smallest ring that is secure for the parameters.
type Arithmetic struct{}

// Space returns vectors modulo a product of 32-bit primes.
func (Arithmetic) Space(bits, length int) (paper.Space, error) {
	if bits%32 != 0 || length < 1 {
		return nil, fmt.Errorf("no vectors of %d residues of %d bits", length, bits)
	}
	primes, err := crt.Primes(32, bits/32)
	return newSpace(primes, length), err
}

type space struct {
	primes  []kernel.Modulus
	product *big.Int
	length  int
}

func newSpace(primes []uint64, length int) space {
	s := space{product: big.NewInt(1), length: length}
	for _, p := range primes {
		s.primes = append(s.primes, kernel.Modulus(p))
		s.product.Mul(s.product, new(big.Int).SetUint64(p))
	}
	return s
}

func (s space) Modulus() *big.Int          { return s.product }
func (s space) Len() int                   { return s.length }
func (s space) Part(parts int) paper.Space { return space{s.primes, s.product, s.length / parts} }
func (s space) Zero() paper.Vector {
	return vector{s, make([]uint64, len(s.primes)*s.length), s.length}
}

func (s space) Size() (size int) {
	for _, p := range s.primes {
		size += kernel.PackedSize(s.length, p.Width())
	}
	return size
}

type vector struct {
	space
	words  []uint64
	stride int // from one row to the next
}

func (v vector) row(i int) []uint64 { return v.words[i*v.stride:][:v.length] }

func (v vector) Part(i, parts int) paper.Vector {
	v.length /= parts
	v.words = v.words[i*v.length:]
	return v
}

var zeros [8192]byte

func (v vector) Draw(seed paper.Seed) {
	block, _ := aes.NewCipher(seed[:]) // a seed is a valid key
	stream := cipher.NewCTR(block, make([]byte, aes.BlockSize))
	batch := make([]byte, len(zeros))
	for i, p := range v.primes {
		var unread []byte
		for row, size := v.row(i), p.WordSize(); len(row) > 0; {
			if len(unread) < size {
				unread = batch[:min(len(batch), len(row)*size)]
				stream.XORKeyStream(unread, zeros[:len(unread)])
			}
			offered := min(len(row), len(unread)/size)
			accepted := p.Sample(row[:offered], unread)
			row, unread = row[accepted:], unread[min(accepted+1, offered)*size:]
		}
	}
}

func (v vector) Add(x paper.Vector) {
	for i, p := range v.primes {
		p.Add(v.row(i), v.row(i), x.(vector).row(i))
	}
}

func (v vector) Sub(x paper.Vector) {
	for i, p := range v.primes {
		p.Sub(v.row(i), v.row(i), x.(vector).row(i))
	}
}

func (v vector) MulAdd(x paper.Vector, c *big.Int) {
	var prime, quotient, residue big.Int
	for i, p := range v.primes {
		quotient.QuoRem(c, prime.SetUint64(uint64(p)), &residue)
		p.MulAdd(v.row(i), x.(vector).row(i), residue.Uint64())
	}
}

func (v vector) Append(dst []byte) []byte {
	dst = slices.Grow(dst, v.Size())
	for i, p := range v.primes {
		dst = appendRow(dst, v.row(i), p.Width())
	}
	return dst
}

func (v vector) Parse(src []byte) error {
	err := paper.CheckSize(src, v.Size())
	for i := 0; i < len(v.primes) && err == nil; i++ {
		src, err = cutRow(v.row(i), src, v.primes[i])
	}
	return err
}

// appendRow packs row after dst, which has room for it.
func appendRow(dst []byte, row []uint64, width int) []byte {
	end := len(dst) + kernel.PackedSize(len(row), width)
	kernel.Pack(dst[len(dst):end], row, width)
	return dst[:end]
}

// cutRow unpacks residues modulo m from the start of src, and returns the rest.
func cutRow(row []uint64, src []byte, m kernel.Modulus) ([]byte, error) {
	if !kernel.Unpack(row, src, m.Width(), uint64(m)) {
		return nil, errors.New("a residue is out of range")
	}
	return src[kernel.PackedSize(len(row), m.Width()):], nil
}
