package tlss

import (
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

// AddPad adds the pad of a seed to sum, a vector of reduced residues.
func (s *Scheme) AddPad(sum []uint64, seed Seed) error {
	if len(sum) != s.PadSize() {
		return fmt.Errorf("tlss: the sum has %d residues, want %d", len(sum), s.PadSize())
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

// expand fills each of pads from the seed at its index.
func (s *Scheme) expand(pads [][]uint64, seeds []Seed) error {
	for m, pad := range pads {
		stream, err := rns.NewStream(seeds[m][:])
		if err != nil {
			return fmt.Errorf("tlss: %w", err)
		}
		for i, p := range s.basis.Primes {
			stream.Fill(s.basis.Row(pad, i), p)
		}
		stream.Close()
	}
	return nil
}
