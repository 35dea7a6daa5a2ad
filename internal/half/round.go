package half

import "math"

// A Use is one of the roundings that a value may go through in one round. Its number is what a threshold
// gains each round, in 2^-32: the fraction of a square root. Small multiples of these roots add up to
// nothing near a whole number, so the thresholds of two uses are independent over the rounds, as well as within one.
type Use uint32

// The uses.
const (
	Mean  Use = 0x9e3779b9 // the golden ratio
	Step  Use = 0xb7c19a32 // the root of 76, for an optimizer's step towards a mean
	Merge Use = 0xe4773594 // the root of 193, for the mean of the groups' means
)

// A Dither picks one of a value's two neighbours, each with a chance by its nearness. A value's
// thresholds in successive rounds spread evenly, so a steady step adds up with an error of a few gaps,
// where random ones would stray by the root of the number of rounds. The zero Dither rounds to nearest,
// ties to even.
//
// A threshold depends on a value's index and not on its tensor, so that tied tensors stay alike.
type Dither struct {
	On bool
	// The i-th value's threshold is a hash of Offset + i, plus Phase.
	Offset, Phase uint32
}

// In returns the dither of a round. Round 1, and 0 for a sum outside any run, round to nearest.
func (u Use) In(round int) Dither {
	if round <= 1 {
		return Dither{}
	}
	return Dither{On: true, Offset: uint32(u), Phase: uint32(round) * uint32(u)}
}

// From returns the dither of the values from index i on.
func (d Dither) From(i int) Dither {
	d.Offset += uint32(i)
	return d
}

// nudge returns what the i-th value is moved by before it is rounded to nearest, in gaps: less than
// half of one. The mixer is Chris Wellons's lowbias32.
func (d Dither) nudge(i int) float64 {
	if !d.On {
		return 0
	}
	x := d.Offset + uint32(i)
	x = (x ^ x>>16) * 0x7feb352d
	x = (x ^ x>>15) * 0x846ca68b
	return float64(int32(x+d.Phase)|1) * 0x1p-32
}

// Round returns the bits of x, which is the i-th value of d. Only what would round to nearest as an
// Inf becomes one. What is dithered to zero loses its sign.
func (f Format) Round(x float64, d Dither, i int) uint16 {
	const exponent = 0x7ff << 52
	l, sign := &limits[f], uint16(math.Float64bits(x)>>48)&0x8000
	switch size := math.Abs(x); {
	case size <= l.largest:
	case math.IsNaN(x):
		return l.infinity | l.infinity>>1
	case size < l.overflow:
		return sign | (l.infinity - 1)
	default:
		return sign | l.infinity
	}
	gap := math.Float64frombits(max(math.Float64bits(x)&exponent, math.Float64bits(l.leastNormal))) * l.epsilon
	// The last bit of a sum with carrier is worth one gap. Both products are exact, so it makes no
	// difference whether a processor fuses them with the additions.
	carrier := gap * 0x1.8p52
	bits := f.narrow(math.Abs(x + d.nudge(i)*gap + carrier - carrier))
	if bits == 0 && d.On && x != 0 {
		return 0
	}
	return sign | bits
}

// Write rounds values into dst, which is a tensor's data, from the index from on. Where before, which
// may be dst, is not finite, it keeps its bits.
func (f Format) Write(dst, before []byte, values []float64, from int, d Dither) {
	for i, x := range values {
		bits := Load(before, from+i)
		if f.Finite(bits) {
			bits = f.Round(x, d, from+i)
		}
		Store(dst, from+i, bits)
	}
}
