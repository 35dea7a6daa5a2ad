package secagg

import (
	"errors"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

var errOutOfRange = errors.New("a residue is out of range")

// A total is the sum of some uploads. It keeps the masked values packed as they
// came, so that it is no larger than an upload but for the carries of the low parts.
type total struct {
	params      *Params
	grid        grid
	corrections []uint64
	masked      []byte
}

func newTotal(p *Params) total {
	g := p.sumGrid()
	return total{p, g, make([]uint64, (p.Decryptors-p.Threshold)*p.basis.Size()), make([]byte, g.size())}
}

// validate checks that every residue of an upload of the right size is in range.
func (p *Params) validate(upload []byte) error {
	corrections, masked := p.splitUpload(upload)
	scratch := rns.Borrow(p.basis.Size())
	defer scratch.Release()
	for packed := range slices.Chunk(corrections, p.keySize()) {
		if !p.basis.Unpack(scratch.Words, packed) {
			return errOutOfRange
		}
	}
	g := p.uploadGrid()
	return inParallel(g.blocks(), g.residuesPerBlock()/lightWork, func(from, to int) error {
		scratch := rns.Borrow(g.degree)
		defer scratch.Release()
		for block := from; block < to; block++ {
			row := scratch.Words[:g.columns(block)]
			for i, slot := range p.encoding {
				if !kernel.Unpack(row, g.row(masked, block, i), g.width, slot.Prime) {
					return errOutOfRange
				}
			}
			if !kernel.Unpack(row, g.lowRow(masked, block), g.lowWidth, 1<<g.lowWidth) {
				return errOutOfRange
			}
		}
		return nil
	})
}

// lightWork is how many times cheaper it is to check or add a residue than to mask one.
const lightWork = 8

// add adds an upload that validate accepted.
func (t *total) add(upload []byte) {
	p, g := t.params, t.params.uploadGrid()
	corrections, masked := p.splitUpload(upload)
	scratch := rns.Borrow(p.basis.Size())
	defer scratch.Release()
	for sum := range slices.Chunk(t.corrections, p.basis.Size()) {
		p.basis.Unpack(scratch.Words, corrections)
		p.basis.Add(sum, scratch.Words)
		corrections = corrections[p.keySize():]
	}
	// The work cannot fail.
	_ = inParallel(g.blocks(), g.residuesPerBlock()/lightWork, func(from, to int) error {
		scratch := rns.Borrow(2 * piece)
		defer scratch.Release()
		for block := from; block < to; block++ {
			columns := g.columns(block)
			for i, prime := range p.basis.Primes[:g.slots] {
				addPacked(t.grid.row(t.masked, block, i), g.row(masked, block, i), columns, g.width, prime, scratch.Words)
			}
			// The low parts never wrap: fewer than D of them are each below D.
			addPacked(t.grid.lowRow(t.masked, block), g.lowRow(masked, block), columns, g.lowWidth, 1<<t.grid.lowWidth, scratch.Words)
		}
		return nil
	})
}

// piece is the number of residues that addPacked holds in the first-level cache.
const piece = 1024

// addPacked adds count fields of width bits to the packed residues modulo m in sum.
func addPacked(sum, term []byte, count, width int, m kernel.Modulus, scratch []uint64) {
	// Vector loads must not stray into the next row of sum, which may be another core's.
	sum = sum[:kernel.PackedSize(count, m.Width())]
	for done := 0; done < count; done += piece {
		n := min(piece, count-done)
		a, b := scratch[:n], scratch[piece:][:n]
		packed := sum[done/8*m.Width():]
		kernel.Unpack(a, packed, m.Width(), uint64(m))
		kernel.Unpack(b, term[done/8*width:], width, uint64(m))
		m.Add(a, a, b)
		kernel.Pack(packed, a, m.Width())
	}
}

// unmask writes the values of some blocks to sum, which may be nil for a trial.
// It returns ErrCorrupt if a check column is not zero under this key.
func (t *total) unmask(sum []int32, key []uint64, input [16]byte, from, to int) error {
	p, g := t.params, t.grid
	mask, err := p.prf.Open(key, input)
	if err != nil {
		return err
	}
	defer mask.Close()
	scratch := rns.Borrow(g.degree)
	defer scratch.Release()
	logDelta := deltaBits(p.Clients)
	for block := from; block < to; block++ {
		hi, lo := mask.Block(uint32(block))
		x := scratch.Words[:g.columns(block)]
		// The total plus the mask is D*(C + hi) - (L - lo), which is D times the
		// sum plus an error below D. So the sum is C + hi - ceil((L - lo)/D).
		kernel.Unpack(x, g.lowRow(t.masked, block), g.lowWidth, 1<<g.lowWidth)
		carry := lo[:len(x)]
		for j, lows := range x {
			carry[j] = (lows + 1<<logDelta - 1 - lo[j]) >> logDelta
		}
		for i, slot := range p.encoding {
			prime := p.basis.Primes[i]
			kernel.Unpack(x, g.row(t.masked, block, i), g.width, slot.Prime)
			prime.Add(x, x, hi[i])
			prime.Sub(x, x, carry)
			if slices.Max(x[:checkColumns]) != 0 {
				return ErrCorrupt
			}
			if err := slot.Decode(g.values(sum, block, i), x[checkColumns:]); err != nil {
				return err
			}
		}
	}
	return nil
}
