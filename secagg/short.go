package secagg

import (
	"fmt"

	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

// A vector that is shorter than a key needs no ring to stretch one: its key, as
// long as itself, is a one-time pad. Metrics and counts are such vectors.
const (
	noRing = 0 // the logDegree of such a layout
	// maxShort keeps the key, and so each answer, within the size of the smallest ring's.
	maxShort = 1 << minLogDegree
)

func (b blueprint) short() bool { return b.logDegree == noRing }

// shortDegree returns the length of a short key: every column, in Packing equal parts.
func (b blueprint) shortDegree() int {
	parts := max(1, b.Packing)
	return parts * ceilDiv(checkColumns+ceilDiv(b.Length, max(1, b.digits)), parts)
}

// A mask is the rows that hide each block of a vector, as khprf.Output gives them.
type mask interface {
	Block(index uint32) (hi [][]uint64, lo []uint64)
	Close()
}

func (p *Params) openMask(key []uint64, input [16]byte) (mask, error) {
	if !p.short() {
		return p.prf.Open(key, input)
	}
	public, err := rns.NewStream(input[:])
	if err != nil {
		return nil, fmt.Errorf("secagg: %w", err)
	}
	defer public.Close()
	var points [checkColumns]uint64
	public.Fill(points[:], p.basis.Primes[0])

	// A ring spreads a fault in the key to the check columns. Here they get the
	// rest of the key as a polynomial's values, which is linear and invertible.
	m := shortMask{rns.Borrow(2 * len(key))}
	copy(m.Words, key)
	p.basis.Primes[0].Horner((*[checkColumns]uint64)(m.Words), &points, key[checkColumns:])
	return m, nil
}

// A shortMask is one row of residues. Nothing is rounded, so its low parts are zero.
type shortMask struct{ *rns.Scratch }

func (m shortMask) Block(uint32) (hi [][]uint64, lo []uint64) {
	half := len(m.Words) / 2
	return [][]uint64{m.Words[:half]}, m.Words[half:]
}

func (m shortMask) Close() { m.Release() }
