// Package tlss is two-layer secret sharing (section 4 of the NFSA paper): Shamir
// sharing in which nothing travels from the dealer to the holders. Most programs
// want package secagg, which shares its keys with it.
//
// The dealer and each holder agree on a [Seed], which expands to a pad. The
// dealer gives the server a correction for each holder, its share minus its pad
// ([Scheme.Share], or [Scheme.Draw] for a random secret). Later each holder sends
// its pad ([Scheme.AddPad]), and the server calls [Scheme.Reconstruct]. Pads and
// corrections add up over dealers, and then give the sum of their secrets.
//
// Secrets, pads and corrections are vectors: for each prime in turn, a row of
// residues below it.
package tlss

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

// MaxHolders is the largest number of holders.
const MaxHolders = 255

// A Seed is known to the dealer and one holder. It must serve one secret only.
type Seed [32]byte

// Config describes a Scheme.
type Config struct {
	Primes    []uint64 // distinct, at least Holders+Packing and below 2^50
	Length    int      // residues of a secret for each prime
	Holders   int      // 1 to MaxHolders
	Threshold int      // holders that reconstruct; Threshold-Packing learn nothing
	// Packing is the number of a secret's residues that share one polynomial, by
	// default 1. It divides Length, and shrinks pads and corrections that many times.
	Packing int
}

// A Scheme is a checked Config. Holder i, counted from zero, has the
// polynomial's value at i+1. Each row of the secret is cut into Packing parts,
// and part j is the value at -j. A Scheme is safe for concurrent use.
type Scheme struct {
	basis                       rns.Basis // of shares, pads and corrections
	holders, threshold, packing int
	fields                      func() []field
	// fromFirst takes the shares of the first threshold holders to any other point.
	fromFirst func() *interpolation
}

// New returns the scheme that c describes, or says why there is none.
func New(c Config) (*Scheme, error) {
	c.Packing = cmp.Or(c.Packing, 1)
	basis, err := rns.NewBasis(c.Primes, c.Length)
	switch {
	case err != nil:
		return nil, fmt.Errorf("tlss: %w", err)
	case c.Threshold < 1 || c.Threshold > c.Holders || c.Holders > MaxHolders:
		return nil, fmt.Errorf("tlss: threshold %d of %d holders: need 1 <= threshold <= holders <= %d", c.Threshold, c.Holders, MaxHolders)
	case c.Packing < 1 || c.Packing > c.Threshold || c.Length%c.Packing != 0:
		return nil, fmt.Errorf("tlss: packing %d must divide the length, %d, and be at most the threshold, %d", c.Packing, c.Length, c.Threshold)
	case slices.Min(c.Primes) < uint64(c.Holders+c.Packing):
		return nil, fmt.Errorf("tlss: prime %d is too small for %d points", slices.Min(c.Primes), c.Holders+c.Packing)
	}
	basis.Length /= c.Packing
	s := &Scheme{basis: basis, holders: c.Holders, threshold: c.Threshold, packing: c.Packing}
	s.fields = sync.OnceValue(func() []field { return newFields(basis.Primes, c.Holders+c.Packing) })
	s.fromFirst = sync.OnceValue(func() *interpolation { return s.through(upTo(1, c.Threshold)) })
	return s, nil
}

// SecretSize returns the number of residues in a secret.
func (s *Scheme) SecretSize() int { return s.basis.Size() * s.packing }

// PadSize returns the number of residues in a pad or a correction.
func (s *Scheme) PadSize() int { return s.basis.Size() }

// part returns the residues of secret that are the value at -j modulo prime i.
func (s *Scheme) part(secret []uint64, i, j int) []uint64 { return s.basis.Row(secret, i*s.packing+j) }

// upTo returns count consecutive integers.
func upTo(first, count int) []int {
	xs := make([]int, count)
	for i := range xs {
		xs[i] = first + i
	}
	return xs
}
