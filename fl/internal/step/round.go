package step

import (
	"encoding/binary"
	"math"

	"github.com/nfsa-fl/nfsa/tensor"
)

// leastPeak is the smallest change of a tensor that the least scale still gives all its levels.
const leastPeak = zero * leastScale

// A Rounded is a step and its outcome.
type Rounded struct {
	Step   []byte
	Tensor tensor.Tensor // what [Add] makes of the old one
	Error  tensor.Tensor // what is left to carry into the next step
}

// ErrorType returns the type of the error that a tensor of type d carries.
func ErrorType(d tensor.DType) tensor.DType {
	if d == tensor.Float64 {
		return d
	}
	return tensor.Float32
}

// Round returns the step from old towards next plus carried, and changes none of them. old and next
// are alike and of a float type. carried is their last step's Error, or has no values.
//
// In each block the error is at most a fifteenth of the largest value that was to be added, besides the
// rounding of the tensor's own type. So what is carried stays below about a fourteenth of the largest change.
//
// It reports false if the change is too large or too small for a scale.
func Round(old, next, carried tensor.Tensor) (_ Rounded, ok bool) {
	r := Rounded{Step: make([]byte, Size(old.Len())), Tensor: old.Clone(), Error: tensor.Zeros(old.Name, ErrorType(old.DType), old.Shape)}
	copy(r.Error.Data, carried.Data)
	round := r.roundAny(old, next)
	from, _ := tensor.Values[float32](old)
	if to, _ := tensor.Values[float32](next); from != nil && to != nil {
		round = r.round32(from, to)
	}
	peak := 0.0
	for at := 0; at < old.Len(); at += block {
		end := min(at+block, old.Len())
		if peak = max(peak, round(at, end, r.Step[Size(at):Size(end)])); !(peak <= mostScale) {
			return Rounded{}, false
		}
	}
	return r, peak >= leastPeak
}

// Paid reports whether an error that t carries is too small to be worth a step: under a float32's
// last bit of t's largest value. carried may have no values.
func Paid(t, carried tensor.Tensor) bool {
	return carried.Absent() || largest(carried) <= 0x1p-23*largest(t)
}

// largest returns the largest finite magnitude.
func largest(t tensor.Tensor) (peak float64) {
	var values [block]float64
	for at := 0; at < t.Len(); at += block {
		for _, x := range values[:t.ReadFloats(values[:], at)] {
			if finite(x) && math.Abs(x) > peak {
				peak = math.Abs(x)
			}
		}
	}
	return peak
}

// A rounder fills in one block of a Rounded, and returns the largest value that it was to add.
type rounder func(at, end int, piece []byte) (peak float64)

func (r Rounded) round32(old, next []float32) rounder {
	values, _ := tensor.Values[float32](r.Tensor)
	errs, _ := tensor.Values[float32](r.Error)
	return func(at, end int, piece []byte) float64 {
		peak := encode(piece, errs[at:end], old[at:end], next[at:end])
		add32(values[at:end], piece)
		settle(errs[at:end], old[at:end], values[at:end])
		return peak
	}
}

func (r Rounded) roundAny(old, next tensor.Tensor) rounder {
	var from, to, errs [block]float64
	return func(at, end int, piece []byte) float64 {
		n := end - at
		old.ReadFloats(from[:], at)
		next.ReadFloats(to[:], at)
		r.Error.ReadFloats(errs[:], at)
		peak := encode(piece, errs[:n], from[:n], to[:n])
		addAny(r.Tensor, at, piece)
		r.Tensor.ReadFloats(to[:], at)
		settle(errs[:n], from[:n], to[:n])
		r.Error.WriteFloats(errs[:n], at)
		return peak
	}
}

// encode adds the change from old to next to due, rounds that into piece, and returns its largest value.
func encode[T float](piece []byte, due, old, next []T) (peak float64) {
	old, next = old[:len(due)], next[:len(due)]
	var span extremes
	for i := range due {
		due[i] += next[i] - old[i]
		span = span.with(float32(due[i]))
	}
	low, high := span.values()
	if !finite(high - low) {
		span = extremes{}
		for i, x := range old {
			if !finite(x) {
				due[i] = 0
			}
			span = span.with(float32(due[i]))
		}
		low, high = span.values()
	}
	if peak = float64(max(-low, high)); peak == 0 || !(peak <= mostScale) {
		return peak
	}
	binary.LittleEndian.PutUint16(piece, chooseScale(float64(low), float64(high)))
	per, codes := 1/T(scaleOf(piece)), piece[scaleSize:]
	for len(due) >= 4 && len(codes) >= 2 {
		codes[0], codes[1] = code(due[0], per)|code(due[1], per)<<4, code(due[2], per)|code(due[3], per)<<4
		due, codes = due[4:], codes[2:]
	}
	for i, x := range due {
		codes[i/2] |= code(x, per) << (i % 2 * 4)
	}
	return peak
}

// code rounds by a sum whose last bit is worth 1. The conversion keeps a processor from fusing
// that with the product, so that a run repeats on any other.
func code[T float](x, per T) byte {
	return byte(min(math.Float32bits(float32(x*per)+(0x1p23+zero))&31, 15))
}

// extremes are the least and the greatest of some values and 0. With a value that is not finite,
// one of them is not either. They are kept as bits, which compare without a branch.
type extremes struct {
	low  uint32 // highest for the negative value of the greatest size
	high int32
}

func (e extremes) with(x float32) extremes {
	bits := math.Float32bits(x)
	return extremes{max(e.low, bits), max(e.high, int32(bits))}
}

func (e extremes) values() (low, high float32) {
	return math.Float32frombits(max(e.low, 1<<31)), math.Float32frombits(uint32(e.high))
}

// chooseScale returns the bits of the least scale that misses no value by over half a level. The
// codes reach from -8 to 7, so its sign turns the long side to the peak. For Gaussian values the
// squared error is 1.2% of the variance, as that of the best even levels is.
func chooseScale(low, high float64) uint16 {
	long, short, sign := -low, high, uint16(0)
	if high > -low {
		long, short, sign = high, -low, 1<<15
	}
	size := float32(max(long/zero, short/(zero-0.5), leastScale))
	return sign | uint16((math.Float32bits(size)+0xffff)>>16)
}

// settle takes what a step has added off what was due.
func settle[T float](due, old, now []T) {
	old, now = old[:len(due)], now[:len(due)]
	for i := range due {
		if added := now[i] - old[i]; added == added { // a NaN where the value is not finite
			due[i] -= added
		}
	}
}
