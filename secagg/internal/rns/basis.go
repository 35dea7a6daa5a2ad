// Package rns handles vectors in a residue number system: one row of residues
// for each prime of a basis, laid end to end in a []uint64.
package rns

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/kernel"
)

// maxLength keeps every size far from overflow.
const maxLength = 1 << 31

// A Basis is the shape of a vector: a row of Length residues for each prime.
type Basis struct {
	Primes []kernel.Modulus
	Length int
}

// NewBasis checks that the primes are distinct, prime and narrow enough.
func NewBasis(primes []uint64, length int) (Basis, error) {
	if len(primes) == 0 {
		return Basis{}, errors.New("no primes given")
	}
	if length < 1 || length > maxLength {
		return Basis{}, fmt.Errorf("length %d is not between 1 and %d", length, maxLength)
	}
	b := Basis{Length: length}
	for i, p := range primes {
		if p >= 1<<kernel.MaxModulusBits || !kernel.IsPrime(p) {
			return Basis{}, fmt.Errorf("%d is not a prime below 2^%d", p, kernel.MaxModulusBits)
		}
		if slices.Contains(primes[:i], p) {
			return Basis{}, fmt.Errorf("prime %d is given twice", p)
		}
		b.Primes = append(b.Primes, kernel.Modulus(p))
	}
	return b, nil
}

// Size returns the number of residues in a vector.
func (b Basis) Size() int { return len(b.Primes) * b.Length }

// Row returns the residues of v modulo prime i.
func (b Basis) Row(v []uint64, i int) []uint64 { return v[i*b.Length:][:b.Length] }

// Reduced reports whether v has the right size and every residue is below its prime.
func (b Basis) Reduced(v []uint64) bool {
	if len(v) != b.Size() {
		return false
	}
	var signs uint64
	for i, p := range b.Primes {
		for _, x := range b.Row(v, i) {
			signs |= x | (uint64(p) - 1 - x)
		}
	}
	return signs>>63 == 0
}

// Add sets dst += v.
func (b Basis) Add(dst, v []uint64) {
	for i, p := range b.Primes {
		p.Add(b.Row(dst, i), b.Row(dst, i), b.Row(v, i))
	}
}

// Pack writes each row of v at the width of its prime.
func (b Basis) Pack(dst []byte, v []uint64) {
	for i, p := range b.Primes {
		kernel.Pack(dst, b.Row(v, i), p.Width())
		dst = dst[kernel.PackedSize(b.Length, p.Width()):]
	}
}

// Unpack is the inverse of Pack. It reports whether src is something that Pack writes.
func (b Basis) Unpack(dst []uint64, src []byte) bool {
	for i, p := range b.Primes {
		if !kernel.Unpack(b.Row(dst, i), src, p.Width(), uint64(p)) {
			return false
		}
		src = src[kernel.PackedSize(b.Length, p.Width()):]
	}
	return true
}
