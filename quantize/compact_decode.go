package quantize

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/hadamard"
	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/tensor"
)

// DecodeResidues is [Layout.Decode] for a layout that has a [Layout.Width]. Each residue of sum lies
// within half its modulus of 0.
func (l *Layout) DecodeResidues(sum []int64, names *MetricNames, modulus func(i int) uint64) (Mean, error) {
	head, err := l.headOf(sum)
	if err != nil {
		return Mean{}, err
	}
	return l.decode(whole(head), names, unpacker{l, sum, modulus, l.compact.factors()}.unpackAll)
}

// An unpacker reads the rotated tensors of one sum.
type unpacker struct {
	*Layout
	sum     []int64
	modulus func(int) uint64
	factors *[checksums][rowLen]int64
}

// unpackAll sets the rotated ones of m's tensors, and returns an outcome for each tensor.
func (u unpacker) unpackAll(m *Mean, cohorts []cohort) []outcome {
	outcomes := make([]outcome, len(u.entries))
	eachSpan(u.rotated, forwards, func(_ int, s span) {
		outcomes[s.tensor] = u.unpack(s.tensor, m.Tensors[s.tensor], cohorts[s.tensor])
	})
	u.tie(m, outcomes, cohorts)
	return outcomes
}

// unpack sets dst to the mean of tensor i, or to the global model's if the sum is of no use.
func (u unpacker) unpack(i int, dst tensor.Tensor, c cohort) outcome {
	e := &u.entries[i]
	values, release := buffers.Borrow(e.global.Len())
	defer release()
	o := outcome{bound: e.bound}
	switch {
	case !u.digits(values, i):
		o = outcome{wrapped: true, bound: max(u.compact.ample(c), 2*e.bound)}
	case c.peak > 0:
		o = u.compact.judge(values, e.bound, e.known.Period > 0, c)
	}
	if o.wrapped || o.drowned || c.peak == 0 || c.weight == 0 {
		copy(dst.Data, e.global.Data)
		return o
	}
	hadamard.Restore(values, u.signs(i))
	addScaled(dst, e.global, values, e.bound/u.compact.capacity()/c.weight, half.Mean.In(u.round))
	return o
}

// digits sets values to the sums of tensor i, in steps, and reports whether they pass its checksums.
func (u unpacker) digits(values []float32, i int) bool {
	sums, residues := u.checksumsAndValues(&u.entries[i], u.sum)
	r := row{factors: u.factors}
	var rest [rowLen]int64
	var check checksum
	u.compact.eachRow(values, residues, func(digit int, values []float32, residues []int64) {
		if digit == 0 {
			copy(rest[:], residues)
		}
		check.add(r.unpack(values, rest[:], u.compact.Bits))
	})
	finished := check.finish(u.Layout, i, u.modulus)
	return slices.Equal(sums, finished[:])
}

// addScaled sets dst to global + xs * factor, kept finite. Where global is not, it keeps its bits.
func addScaled(dst, global tensor.Tensor, xs []float32, factor float64, dither half.Dither) {
	if global.DType == tensor.Float32 {
		for i, x := range xs {
			bits := binary.LittleEndian.Uint32(global.Data[4*i : 4*i+4])
			if g := float64(math.Float32frombits(bits)); finite(g) {
				bits = math.Float32bits(float32(clamp(g+float64(float64(x)*factor), math.MaxFloat32)))
			}
			binary.LittleEndian.PutUint32(dst.Data[4*i:4*i+4], bits)
		}
		return
	}
	var buf [batch]float64
	for from := 0; from < len(xs); from += batch {
		changes := buf[:min(batch, len(xs)-from)]
		for i := range changes {
			changes[i] = float64(xs[from+i]) * factor
		}
		writeChanged(dst, global, changes, from, dither)
	}
}
