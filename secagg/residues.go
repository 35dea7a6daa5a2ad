package secagg

import (
	"errors"
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/secagg/crt"
	"github.com/nfsa-fl/nfsa/secagg/internal/cache"
)

// residuePlans is keyed by a blueprint whose layout has only its width.
var residuePlans = cache.New[blueprint, *Params](64)

// PlanResidues is [Plan] for a sum of whole residues, modulo primes of exactly width
// bits, 26 to 50. It serves callers that pack their own digits. c.Length counts
// residues, and c.Bits must be 0. Decryptors need not know the difference.
func PlanResidues(c Config, width int) (*Params, error) {
	if c.Bits != 0 {
		return nil, fmt.Errorf("secagg: whole residues are as wide as their primes, and Bits is %d: leave it 0", c.Bits)
	}
	if width < minWidth || width > maxWidth {
		return nil, fmt.Errorf("secagg: residues of %d bits are not supported: use %d to %d", width, minWidth, maxWidth)
	}
	c.Bits = min(width, maxBits)
	return residuePlans.Get(blueprint{c.withDefaults(), layout{width: width}}, planResidues)
}

func planResidues(want blueprint) (*Params, error) {
	if _, err := want.check(); err != nil {
		return nil, err
	}
	best, smallest := want, math.MaxInt
	eachRing(want.Config, &smallest, func(logDegree, slots, widest int) {
		b := blueprint{want.Config, layout{logDegree, slots, 1, want.width}}
		if b.width <= widest && b.uploadSize() < smallest && (!b.short() || b.degree() <= maxShort) && b.leavesRoom() {
			best, smallest = b, b.uploadSize()
		}
	})
	if best.slots == 0 {
		return nil, errNoRoom(want.Config)
	}
	return built.Get(best, build)
}

// Width returns the number of bits in each prime that carries values.
func (p *Params) Width() int { return p.width }

// Modulus returns the prime modulo which the i-th residue is summed, or 0 if there is no
// such residue. It depends on the whole plan, and so on the length too.
func (p *Params) Modulus(i int) uint64 {
	if i < 0 || i >= p.Length {
		return 0
	}
	return p.encoding[p.grid().slotOf(i)].Prime
}

// MaskResidues is [Client.Mask] for a round from [PlanResidues]. The magnitude of each
// residue must be below its [Params.Modulus].
func (c *Client) MaskResidues(dst []byte, r *Round, residues []int64) ([]byte, error) {
	if err := c.check(r, len(residues)); err != nil {
		return nil, err
	}
	if err := r.params.checkWhole(); err != nil {
		return nil, err
	}
	out, err := c.upload(dst, r, newNonce(), func(slot crt.Slot, row []uint64, from, to int) error {
		p := kernel.Modulus(slot.Prime)
		p.Negate(row[to-from:])
		if !p.SubFromSigned(row[:to-from], residues[from:to]) {
			return crt.ErrLimit
		}
		return nil
	})
	if errors.Is(err, crt.ErrLimit) {
		err = fmt.Errorf("secagg: a residue's magnitude is not below its modulus, a prime of %d bits: reduce it first", r.params.width)
	}
	return out, err
}

// SumResidues is [Server.Sum] for a round from [PlanResidues]. Each sum is taken modulo its
// [Params.Modulus] p, and lies between -(p-1)/2 and (p-1)/2.
func (s *Server) SumResidues() (sum []int64, wrong []PublicKey, err error) {
	if err := s.check(); err != nil {
		return nil, nil, err
	}
	if err := s.round.params.checkWhole(); err != nil {
		return nil, nil, err
	}
	return sumOf(s, func(slot crt.Slot, values []int64, row []uint64) error {
		kernel.Modulus(slot.Prime).Center(values, row)
		return nil
	})
}

func (p *Params) checkWhole() error {
	if p.digits != 1 {
		return fmt.Errorf("secagg: the round puts %d values in each residue, so it cannot sum whole ones: plan it with PlanResidues", p.digits)
	}
	return nil
}
