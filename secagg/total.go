package secagg

import (
	"errors"

	"github.com/nfsa-fl/nfsa/internal/kernel"
)

var errOutOfRange = errors.New("a residue is out of range")

// lightWork is how many times cheaper it is to check or add a residue than to mask one.
const lightWork = 8

// A total is the sum of some uploads.
type total struct {
	params      *Params
	corrections []kernel.Total // for each prime, that row of every correction
	slots       []kernel.Total // for each slot, that row of every block
	lows        kernel.Total
}

func newTotal(p *Params) total {
	g := p.grid()
	last := g.blocks() - 1
	columns := last*g.degree + g.columns(last)
	// The low parts never wrap: fewer than D of them are each below D.
	t := total{params: p, lows: kernel.NewTotal(columns, 1<<32)}
	for i, prime := range p.basis.Primes {
		t.corrections = append(t.corrections, kernel.NewTotal(p.corrections()*p.basis.Length, prime))
		if i < g.slots {
			t.slots = append(t.slots, kernel.NewTotal(columns, prime))
		}
	}
	return t
}

// validate checks that every residue of an upload of the right size is in range.
func (p *Params) validate(upload []byte) error {
	corrections, masked := p.splitUpload(upload)
	for range p.corrections() {
		for _, prime := range p.basis.Primes {
			if !kernel.Valid(corrections, p.basis.Length, prime.Width(), uint64(prime)) {
				return errOutOfRange
			}
			corrections = corrections[kernel.PackedSize(p.basis.Length, prime.Width()):]
		}
	}
	g := p.grid()
	return inParallel(g.blocks(), g.residuesPerBlock()/lightWork, func(from, to int) error {
		for block := from; block < to; block++ {
			valid := kernel.Valid(g.lowRow(masked, block), g.columns(block), g.lowWidth, 1<<g.lowWidth)
			for i, slot := range p.encoding {
				valid = valid && kernel.Valid(g.row(masked, block, i), g.columns(block), g.width, slot.Prime)
			}
			if !valid {
				return errOutOfRange
			}
		}
		return nil
	})
}

// add adds an upload that validate accepted.
func (t *total) add(upload []byte) {
	p, g := t.params, t.params.grid()
	corrections, masked := p.splitUpload(upload)
	for m := range p.corrections() {
		for i, prime := range p.basis.Primes {
			t.corrections[i].Add(m*p.basis.Length, p.basis.Length, corrections, prime.Width())
			corrections = corrections[kernel.PackedSize(p.basis.Length, prime.Width()):]
		}
	}
	// The work cannot fail.
	_ = inParallel(g.blocks(), g.residuesPerBlock()/lightWork, func(from, to int) error {
		for block := from; block < to; block++ {
			for i, slot := range t.slots {
				slot.Add(block*g.degree, g.columns(block), g.row(masked, block, i), g.width)
			}
			t.lows.Add(block*g.degree, g.columns(block), g.lowRow(masked, block), g.lowWidth)
		}
		return nil
	})
}

// loadCorrections returns the summed corrections as package tlss takes them.
func (t *total) loadCorrections() []uint64 {
	basis := t.params.basis
	all := make([]uint64, t.params.corrections()*basis.Size())
	for m := range t.params.corrections() {
		for i, rows := range t.corrections {
			rows.Load(basis.Row(all[m*basis.Size():], i), m*basis.Length)
		}
	}
	return all
}
