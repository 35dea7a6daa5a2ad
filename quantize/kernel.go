package quantize

import (
	"encoding/binary"
	"math"
)

// The portable passes. They define the results, which the vector kernels match bit for bit.
// Float32 tensors come as bytes, so that they need not be aligned. Other types, and values of
// several slots, come as batches of float64.

// A rounding turns a change into the integer of one slot.
type rounding struct {
	scale      float64
	stochastic bool
	counter    uint32 // of the noise, at the first value
}

// round returns the integer for the change d of the i-th value. If |d * scale| exceeds an integer
// by no more than its own rounding errors, the result does not exceed that integer.
func (r rounding) round(d float64, i int) int32 {
	x := float64(d * r.scale)
	if r.stochastic {
		x += noise(r.counter + uint32(i))
	}
	return round(x)
}

// noise returns rounding noise that anyone can repeat. The mixer is Chris Wellons's lowbias32.
func noise(x uint32) float64 {
	x = (x ^ x>>16) * 0x7feb352d
	x = (x ^ x>>15) * 0x846ca68b
	return centred(x)
}

// centred makes uniform bits into a number that is uniform in (-1/2, 1/2) and at least 2^-25 from
// either end, so that an integer plus it rounds to itself.
func centred(bits uint32) float64 { return float64(float64(int32(bits)>>7|1) * 0x1p-25) }

// change32 returns the bits of local - global, which are 0 if the two have the same bits.
func change32(local, global []byte) uint32 {
	l, g := binary.LittleEndian.Uint32(local), binary.LittleEndian.Uint32(global)
	differ := uint32(-int64(l^g) >> 63)
	return math.Float32bits(math.Float32frombits(l)-math.Float32frombits(g)) & differ
}

// peakPortable returns the bits of the largest |local - global|. Those of NaN are the greatest.
func peakPortable(local, global []byte) uint32 {
	var peak int64
	for ; len(local) >= 4 && len(global) >= 4; local, global = local[4:], global[4:] {
		peak = larger(peak, int64(change32(local, global)&math.MaxInt32))
	}
	return uint32(peak)
}

// encodePortable sets dst to the rounded changes, which must be finite.
func encodePortable(dst []int32, local, global []byte, r rounding) {
	for i := range dst {
		dst[i] = r.round(float64(math.Float32frombits(change32(local[4*i:4*i+4], global[4*i:4*i+4]))), i)
	}
}

// decodePortable sets dst to global + sum * factor, rounded once and kept finite. Where the sum
// is zero, or global is not finite, global keeps its bits.
func decodePortable(dst, global []byte, sum []int32, factor float64) {
	for i, s := range sum {
		bits := binary.LittleEndian.Uint32(global[4*i:])
		if g := float64(math.Float32frombits(bits)); s != 0 && finite(g) {
			x := g + float64(float64(s)*factor)
			bits = math.Float32bits(float32(clamp(x, math.MaxFloat32)))
		}
		binary.LittleEndian.PutUint32(dst[4*i:], bits)
	}
}

// subtractPortable subtracts before from xs, with 0 where the two have the same bits. It returns
// the bits of the largest magnitude, which have its order; those of NaN are the greatest.
func subtractPortable(xs, before []float64) (peak int64) {
	for i, b := range before[:len(xs)] {
		differ := math.Float64bits(xs[i]) ^ math.Float64bits(b)
		change := math.Float64bits(xs[i]-b) & uint64(int64(differ|-differ)>>63)
		xs[i], peak = math.Float64frombits(change), larger(peak, int64(change&^signBit))
	}
	return peak
}

// peelPortable sets dst to xs times scale, rounded, and xs to the remainders.
func peelPortable(dst []int32, xs []float64, scale float64) {
	for i, x := range xs[:len(dst)] {
		x = float64(x * scale)
		dst[i] = round(x)
		xs[i] = x - float64(dst[i])
	}
}
