package tlss

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

// Share sets corrections, one vector for each holder laid end to end, so that
// they share secret. The polynomial's other values come from crypto/rand.
func (s *Scheme) Share(corrections, secret []uint64, seeds []Seed) error {
	if err := s.checkDealing(corrections, secret, seeds, s.holders); err != nil {
		return err
	}
	// The parts of the secret and threshold-packing random shares fix the polynomial.
	random := make([]Seed, s.threshold-s.packing)
	defer clear(random)
	for i := range random {
		rand.Read(random[i][:])
	}
	scratch := rns.Borrow(s.threshold * s.PadSize())
	defer scratch.Release()
	known := slices.Collect(slices.Chunk(scratch.Words, s.PadSize()))
	for j := range s.packing {
		value := known[s.packing-1-j]
		for i := range s.basis.Primes {
			copy(s.basis.Row(value, i), s.part(secret, i, j))
		}
		if !s.basis.Reduced(value) {
			return errors.New("tlss: the secret has a residue that is not below its prime")
		}
	}
	if err := s.expand(known[s.packing:], random); err != nil {
		return err
	}
	return s.correct(corrections, s.through(upTo(1-s.packing, s.threshold)), known, seeds, 0)
}

// Draw shares a pseudorandom secret, which it writes to secret. The pads of the
// first threshold holders are their shares, so only the others need corrections:
// holders-threshold vectors, laid end to end.
func (s *Scheme) Draw(corrections, secret []uint64, seeds []Seed) error {
	if err := s.checkDealing(corrections, secret, seeds, s.holders-s.threshold); err != nil {
		return err
	}
	scratch := rns.Borrow(s.threshold * s.PadSize())
	defer scratch.Release()
	known := slices.Collect(slices.Chunk(scratch.Words, s.PadSize()))
	if err := s.expand(known, seeds); err != nil {
		return err
	}
	s.fromFirst().secret(secret, known)
	return s.correct(corrections, s.fromFirst(), known, seeds, s.threshold)
}

// correct writes share minus pad for each holder from first on.
func (s *Scheme) correct(corrections []uint64, f *interpolation, known [][]uint64, seeds []Seed, first int) error {
	for m := first; m < s.holders; m++ {
		correction := corrections[(m-first)*s.PadSize():][:s.PadSize()]
		f.evaluate(correction, known, m+1)
		if err := s.applyPad(correction, seeds[m], true); err != nil {
			return err
		}
	}
	return nil
}

func (s *Scheme) checkDealing(corrections, secret []uint64, seeds []Seed, vectors int) error {
	if s.holders == 0 || len(seeds) != s.holders || len(secret) != s.SecretSize() || len(corrections) != vectors*s.PadSize() {
		return fmt.Errorf("tlss: got %d seeds, %d residues of secret and %d of corrections; the Scheme from New takes %d, %d and %d",
			len(seeds), len(secret), len(corrections), s.holders, s.SecretSize(), vectors*s.PadSize())
	}
	return nil
}
