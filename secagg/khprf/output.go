package khprf

import (
	"fmt"

	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/secagg/internal/rns"
)

// An Output is the function's value at one input under one key, block by block.
// It serves one goroutine at a time.
type Output struct {
	prf        *PRF
	transforms []*kernel.Transform
	key        []uint64
	public     *rns.Stream // draws each H
	stride     uint64      // bytes of that stream per block
	scratch    *rns.Scratch
	hi         [][]uint64
}

// Open starts to evaluate the function at a public input. The key is in the NTT
// domain: Degree reduced residues for each of the Primes, then for the Guard.
// The caller must leave it alone until Close.
func (f *PRF) Open(key []uint64, input [16]byte) (*Output, error) {
	if f.transforms == nil || len(key) != f.basis.Size() {
		return nil, fmt.Errorf("khprf: the key has %d residues, and the PRF from New takes %d", len(key), f.basis.Size())
	}
	transforms, err := f.transforms()
	if err != nil {
		return nil, err
	}
	public, err := rns.NewStream(input[:])
	if err != nil {
		return nil, fmt.Errorf("khprf: %w", err)
	}
	o := &Output{prf: f, transforms: transforms, key: key, public: public, scratch: rns.Borrow(len(key))}
	// Blocks start at fixed offsets, so that cores can share them out. A
	// thirty-second more than their words leaves room for the rejected ones.
	for _, p := range f.basis.Primes {
		o.stride += uint64(p.WordSize() * (f.basis.Length + f.basis.Length/32))
	}
	o.hi = make([][]uint64, len(f.unguard))
	return o, nil
}

// Block returns F = D*CRT(hi) + lo for each coefficient of one block: hi has a
// row for each of the Primes, and lo is below D. The caller may change the rows,
// which last until the next call. Consecutive blocks allocate nothing. After
// Close, Block returns nil.
func (o *Output) Block(index uint32) (hi [][]uint64, lo []uint64) {
	if o.scratch == nil {
		return nil, nil
	}
	basis := o.prf.basis
	o.public.MoveTo(uint64(index) * o.stride)
	for i, p := range basis.Primes {
		o.public.Fill(basis.Row(o.scratch.Words, i), p)
	}
	last := len(o.hi)
	lo = basis.Row(o.scratch.Words, last)
	o.transforms[last].InverseProduct(lo, lo, basis.Row(o.key, last))
	// floor(y/G) is (y - y mod G)/G, an exact division that works prime by prime.
	for i := range o.hi {
		o.hi[i] = basis.Row(o.scratch.Words, i)
		o.transforms[i].InverseProductDiff(o.hi[i], o.hi[i], basis.Row(o.key, i), lo, o.prf.unguard[i])
	}
	basis.Primes[last].Rescale(lo, lo, o.prf.delta)
	return o.hi, lo
}

// Close wipes the last block.
func (o *Output) Close() {
	if o.scratch != nil {
		o.scratch.Release()
		o.public.Close()
		*o = Output{}
	}
}
