package quantize

import (
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/keystream"
	"github.com/nfsa-fl/nfsa/tensor"
)

// EncodeResidues is [Layout.Encode] for a layout that has a [Layout.Width]. modulus returns the prime
// modulo which the i-th residue will be added, and no residue's magnitude reaches it.
func (l *Layout) EncodeResidues(dst []int64, u Update, modulus func(i int) uint64) ([]int64, error) {
	if l.Width() == 0 {
		return dst, errNoResidues
	}
	out := slices.Grow(dst, l.length)[:len(dst)+l.length]
	p := packer{l, out[len(dst):], modulus, l.compact.factors(), u.Weight, u.Guard}
	if p.key == nil {
		p.key = keyFrom("dither", u.Seed)
	}
	v, err := l.newVector(u, p.pack)
	if err != nil {
		return dst, err
	}
	head := make([]int32, l.head)
	v.fill(head, 0)
	for i, x := range head {
		p.vector[i] = int64(x)
	}
	return out, nil
}

// A packer writes the rotated tensors of one update.
type packer struct {
	*Layout
	vector  []int64
	modulus func(int) uint64
	factors *[checksums][rowLen]int64
	weight  float64
	key     *[32]byte // of the rounding noise
}

// pack writes the residues of tensor i, and returns the peak of its rotated change.
func (p packer) pack(i int, local tensor.Tensor) float64 {
	e := &p.entries[i]
	sums, residues := p.checksumsAndValues(e, p.vector)
	if local.Absent() {
		clear(sums)
		clear(residues)
		return 0
	}
	values, release := buffers.Borrow(e.global.Len())
	defer release()
	unit, peak := p.rotate(values, i, local)

	// Only a change of 0 can have a larger scale, and its root must be finite.
	scale := min(p.weightIn(e, p.weight, peak)*unit/e.bound*p.compact.capacity()*(1<<ditherBits), 0x1p200)
	r := row{root: float32(math.Sqrt(scale)), factors: p.factors}
	noise := keystream.New(p.key, len(p.spans)+i) // the spans have the streams before it
	var zeros, dither [rowLen]byte
	var check checksum
	p.compact.eachRow(values, residues, func(digit int, values []float32, residues []int64) {
		if digit == 0 {
			clear(residues)
		}
		noise.XORKeyStream(dither[:len(values)], zeros[:len(values)])
		r.shift = digit * p.compact.Bits
		check.add(r.pack(residues, values, dither[:]))
	})
	finished := check.finish(p.Layout, i, p.modulus)
	copy(sums, finished[:])
	return peak
}
