package quantize

import "math"

// The portable passes of a compact round. Like the others, they define the results.

// subtract32Portable sets dst to the changes.
func subtract32Portable(dst []float32, local, global []byte) {
	n := len(dst) &^ 3
	for i := 0; i < n; i += 4 { // four at a time, for one check of the bounds
		l, g, out := (*[16]byte)(local[4*i:4*i+16]), (*[16]byte)(global[4*i:4*i+16]), (*[4]float32)(dst[i:i+4])
		at := func(k int) float32 { return math.Float32frombits(change32(l[k:], g[k:])) }
		out[0], out[1], out[2], out[3] = at(0), at(4), at(8), at(12)
	}
	for i := n; i < len(dst); i++ {
		dst[i] = math.Float32frombits(change32(local[4*i:4*i+4], global[4*i:4*i+4]))
	}
}

// largestPortable returns the bits of the largest |x|. Those of NaN are the greatest.
func largestPortable(xs []float32) uint32 {
	size := func(x float32) int64 { return int64(math.Float32bits(x) & math.MaxInt32) }
	var peak int64
	for ; len(xs) >= 4; xs = xs[4:] { // in pairs, which do not wait for the peak
		peak = larger(peak, larger(larger(size(xs[0]), size(xs[1])), larger(size(xs[2]), size(xs[3]))))
	}
	for _, x := range xs {
		peak = larger(peak, size(x))
	}
	return uint32(peak)
}

// ditherBits is how finely a value is placed between two steps, before it is rounded at random.
const ditherBits = 8

// A row is up to rowLen values that take the same digit of their residues.
type row struct {
	root    float32 // of the scale from a value to its 2^ditherBits parts of a step: a float32 may not hold that
	shift   int     // of the digit
	factors *[checksums][rowLen]int64
}

// packPortable rounds xs, starting at the value from, and adds them to their digit of dst. It
// returns their product with each of the factors. No scaled value may reach 2^22.
func (r row) packPortable(dst []int64, xs []float32, dither []byte, from int) [checksums]int64 {
	const magic = 0x1.8p23 // a sum with it has the nearest integer in its low bits
	dst, dither = dst[:len(xs)], dither[:len(xs)]
	first, second := r.factors[0][:len(xs)], r.factors[1][:len(xs)]
	var a, b int64
	for i := uint(from); i < uint(len(xs)); i++ {
		parts := int32(math.Float32bits(float32(float32(xs[i]*r.root)*r.root)+magic) - math.Float32bits(magic))
		digit := int64((parts + int32(dither[i])) >> ditherBits)
		dst[i] += digit << (r.shift & 63)
		a, b = a+digit*first[i], b+digit*second[i]
	}
	return [checksums]int64{a, b}
}

// unpack takes the lowest digit off each of residues into xs, and returns what pack does.
func (r row) unpack(xs []float32, residues []int64, bits int) [checksums]int64 {
	residues = residues[:len(xs)]
	first, second := r.factors[0][:len(xs)], r.factors[1][:len(xs)]
	var a, b int64
	half := int64(1) << (bits - 1)
	for i, x := range residues {
		rest := (x + half) >> (bits & 63)
		digit := x - rest<<(bits&63)
		xs[i], residues[i] = float32(digit), rest
		a, b = a+digit*first[i], b+digit*second[i]
	}
	return [checksums]int64{a, b}
}
