package quantize

import (
	"encoding/binary"
	"math"
)

// The portable passes. They define the results, which the vector kernels match bit for bit.
// Float32 tensors come as bytes, so that they need not be aligned, and so do the 16-bit ones of
// kernel_half.go. Other types, and values of several slots, come as batches of float64.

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

// minus32 returns local - global.
func minus32(local, global []byte) float32 {
	return math.Float32frombits(binary.LittleEndian.Uint32(local)) - math.Float32frombits(binary.LittleEndian.Uint32(global))
}

// change32 returns the bits of local - global, which are 0 if the two have the same bits.
func change32(local, global []byte) uint32 {
	return changeOf(binary.LittleEndian.Uint32(local), binary.LittleEndian.Uint32(global))
}

func changeOf(l, g uint32) uint32 {
	differ := uint32(-int64(l^g) >> 63)
	return math.Float32bits(math.Float32frombits(l)-math.Float32frombits(g)) & differ
}

// peakPortable returns the bits of the largest |local - global|. Those of NaN are the greatest.
func peakPortable(local, global []byte) uint32 {
	// Plain differences, on two peaks that hide each other's latency, are right unless one is NaN.
	// That takes a global value that is not finite, which is public, or an update that is refused.
	var peak, other int64
	n := min(len(local), len(global)) &^ 15
	for at := 0; at < n; at += 16 {
		l, g := (*[16]byte)(local[at:at+16]), (*[16]byte)(global[at:at+16])
		size := func(k int) int64 { return int64(math.Float32bits(minus32(l[k:], g[k:])) & math.MaxInt32) }
		peak, other = larger(peak, larger(size(0), size(4))), larger(other, larger(size(8), size(12)))
	}
	if peak = larger(peak, other); peak > int64(math.Float32bits(math.MaxFloat32)) {
		peak, n = 0, 0
	}
	for local, global = local[n:], global[n:]; len(local) >= 4 && len(global) >= 4; local, global = local[4:], global[4:] {
		peak = larger(peak, int64(change32(local, global)&math.MaxInt32))
	}
	return uint32(peak)
}

// encodePortable sets dst to the rounded changes, which must be finite.
func encodePortable(dst []int32, local, global []byte, r rounding) {
	// As in peakPortable, plain differences are right unless one is NaN. Of the sums that a
	// rounding takes its bits from, only NaN has bit 61 set.
	var all uint64
	rounded := func(x float64) int32 {
		bits := math.Float64bits(x + 0x1.8p52)
		all |= bits
		return int32(bits)
	}
	n := len(dst) &^ 3
	for i := 0; i < n; i += 4 {
		l, g, out := (*[16]byte)(local[4*i:4*i+16]), (*[16]byte)(global[4*i:4*i+16]), (*[4]int32)(dst[i:i+4])
		scaled := func(k int) float64 { return float64(float64(minus32(l[k:], g[k:])) * r.scale) }
		x0, x1, x2, x3 := scaled(0), scaled(4), scaled(8), scaled(12)
		if at := r.counter + uint32(i); r.stochastic {
			x0, x1, x2, x3 = x0+noise(at), x1+noise(at+1), x2+noise(at+2), x3+noise(at+3)
		}
		out[0], out[1], out[2], out[3] = rounded(x0), rounded(x1), rounded(x2), rounded(x3)
	}
	if all&(1<<61) != 0 {
		n = 0
	}
	for i := n; i < len(dst); i++ {
		dst[i] = r.round(float64(math.Float32frombits(change32(local[4*i:4*i+4], global[4*i:4*i+4]))), i)
	}
}

// encodeSecretPortable is encodePortable with noise from four bytes of random for each value.
func encodeSecretPortable(dst []int32, local, global, random []byte, scale float64) {
	for i := range dst {
		d := float64(math.Float32frombits(change32(local[4*i:4*i+4], global[4*i:4*i+4])))
		dst[i] = round(float64(d*scale) + centred(binary.LittleEndian.Uint32(random[4*i:4*i+4])))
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
