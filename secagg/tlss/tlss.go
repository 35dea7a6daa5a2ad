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
	"crypto/rand"
	"fmt"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

// MaxHolders is the largest number of holders.
const MaxHolders = 255

// A Seed is known to the dealer and one holder. It must serve one secret only.
type Seed [32]byte

// A Scheme shares vectors of one shape among one number of holders. Holder i,
// counted from zero, has the polynomial's value at i+1. A Scheme is safe for
// concurrent use.
type Scheme struct {
	basis              rns.Basis
	holders, threshold int
	fields             func() []field
	// fromFirst takes the shares of the first threshold holders to any other point.
	fromFirst func() *interpolation
}

// New returns the scheme in which any threshold holders reconstruct, and fewer
// learn nothing. Its vectors have length residues for each prime; the primes
// are distinct, above holders and below 2^50.
func New(primes []uint64, length, holders, threshold int) (*Scheme, error) {
	basis, err := rns.NewBasis(primes, length)
	switch {
	case err != nil:
		return nil, fmt.Errorf("tlss: %w", err)
	case threshold < 1 || threshold > holders || holders > MaxHolders:
		return nil, fmt.Errorf("tlss: threshold %d of %d holders: need 1 <= threshold <= holders <= %d", threshold, holders, MaxHolders)
	case slices.Min(primes) <= uint64(holders):
		return nil, fmt.Errorf("tlss: prime %d is too small for %d holders", slices.Min(primes), holders)
	}
	s := &Scheme{basis: basis, holders: holders, threshold: threshold}
	s.fields = sync.OnceValue(func() []field { return newFields(basis.Primes, holders) })
	s.fromFirst = sync.OnceValue(func() *interpolation { return s.through(upTo(1, threshold)) })
	return s, nil
}

// Size returns the number of residues in a vector.
func (s *Scheme) Size() int { return s.basis.Size() }

// Share sets corrections, one vector for each holder laid end to end, so that
// they share secret. The polynomial's other values come from crypto/rand.
func (s *Scheme) Share(corrections, secret []uint64, seeds []Seed) error {
	if err := s.checkDealing(corrections, secret, seeds, s.holders); err != nil {
		return err
	}
	if !s.basis.Reduced(secret) {
		return fmt.Errorf("tlss: the secret has a residue that is not below its prime")
	}
	// The secret at zero and threshold-1 random shares fix the polynomial.
	random := make([]Seed, s.threshold-1)
	defer clear(random)
	for i := range random {
		rand.Read(random[i][:])
	}
	scratch := rns.Borrow(len(random) * s.Size())
	defer scratch.Release()
	known, err := s.expand(scratch.Words, random)
	if err != nil {
		return err
	}
	return s.correct(corrections, s.through(upTo(0, s.threshold)), append([][]uint64{secret}, known...), seeds, 0)
}

// Draw shares a pseudorandom secret, which it writes to secret. The pads of the
// first threshold holders are their shares, so only the others need corrections:
// holders-threshold vectors, laid end to end.
func (s *Scheme) Draw(corrections, secret []uint64, seeds []Seed) error {
	if err := s.checkDealing(corrections, secret, seeds, s.holders-s.threshold); err != nil {
		return err
	}
	scratch := rns.Borrow(s.threshold * s.Size())
	defer scratch.Release()
	known, err := s.expand(scratch.Words, seeds[:s.threshold])
	if err != nil {
		return err
	}
	s.fromFirst().evaluate(secret, known, 0)
	return s.correct(corrections, s.fromFirst(), known, seeds, s.threshold)
}

// AddPad adds the pad of a seed to sum, a vector of reduced residues.
func (s *Scheme) AddPad(sum []uint64, seed Seed) error {
	if len(sum) != s.Size() {
		return fmt.Errorf("tlss: the sum has %d residues, want %d", len(sum), s.Size())
	}
	return s.applyPad(sum, seed, false)
}

// applyPad adds or subtracts a pad, in pieces that stay in the first-level cache.
func (s *Scheme) applyPad(v []uint64, seed Seed, subtract bool) error {
	const piece = 1024
	stream, err := rns.NewStream(seed[:])
	if err != nil {
		return fmt.Errorf("tlss: %w", err)
	}
	defer stream.Close()
	scratch := rns.Borrow(piece)
	defer scratch.Release()
	for i, p := range s.basis.Primes {
		for part := range slices.Chunk(s.basis.Row(v, i), piece) {
			pad := scratch.Words[:len(part)]
			stream.Fill(pad, p)
			if subtract {
				p.Sub(part, part, pad)
			} else {
				p.Add(part, part, pad)
			}
		}
	}
	return nil
}

// expand lays the pads of seeds out in space, and returns them.
func (s *Scheme) expand(space []uint64, seeds []Seed) ([][]uint64, error) {
	pads := make([][]uint64, len(seeds))
	for m := range seeds {
		pads[m] = space[m*s.Size():][:s.Size()]
		stream, err := rns.NewStream(seeds[m][:])
		if err != nil {
			return nil, fmt.Errorf("tlss: %w", err)
		}
		for i, p := range s.basis.Primes {
			stream.Fill(s.basis.Row(pads[m], i), p)
		}
		stream.Close()
	}
	return pads, nil
}

// correct writes share minus pad for each holder from first on.
func (s *Scheme) correct(corrections []uint64, f *interpolation, known [][]uint64, seeds []Seed, first int) error {
	for m := first; m < s.holders; m++ {
		correction := corrections[(m-first)*s.Size():][:s.Size()]
		f.evaluate(correction, known, m+1)
		if err := s.applyPad(correction, seeds[m], true); err != nil {
			return err
		}
	}
	return nil
}

func (s *Scheme) checkDealing(corrections, secret []uint64, seeds []Seed, vectors int) error {
	if s.holders == 0 || len(seeds) != s.holders || len(secret) != s.Size() || len(corrections) != vectors*s.Size() {
		return fmt.Errorf("tlss: got %d seeds, %d residues of secret and %d of corrections; the Scheme from New takes %d, %d and %d",
			len(seeds), len(secret), len(corrections), s.holders, s.Size(), vectors*s.Size())
	}
	return nil
}

// upTo returns count consecutive integers.
func upTo(first, count int) []int {
	xs := make([]int, count)
	for i := range xs {
		xs[i] = first + i
	}
	return xs
}
