package quantize

import (
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/tensor"
)

const signBit = 1 << 63

// readChanges fills dst with local - global, starting at the value from, and returns the part it
// filled. len(dst) is at most batch. A value that kept its bits has not changed, even an Inf.
func readChanges(dst []float64, local, global tensor.Tensor, from int) []float64 {
	if offset, ok := longOffset(global.DType); ok {
		dst = dst[:min(len(dst), global.Len()-from)]
		for i := range dst {
			d, borrow := bits.Sub64(long(local, from+i)+offset, long(global, from+i)+offset, 0)
			size := (d ^ -borrow) + borrow
			// In halves, because converting a uint64 branches on its top bit.
			x := float64(int64(size>>32))*0x1p32 + float64(int64(size&math.MaxUint32))
			dst[i] = math.Float64frombits(math.Float64bits(x) | borrow<<63)
		}
		return dst
	}
	dst, _ = floatChanges(dst, local, global, from)
	return dst
}

// floatChanges is readChanges for a type that a float64 holds. It also returns the bits of the
// largest |change|.
func floatChanges(dst []float64, local, global tensor.Tensor, from int) (changes []float64, peak int64) {
	var before [batch]float64
	dst = dst[:local.ReadFloats(dst, from)]
	global.ReadFloats(before[:len(dst)], from)
	return dst, subtract(dst, before[:len(dst)])
}

// peak64 returns the largest |local - global|, which is NaN if any difference is.
func peak64(local, global tensor.Tensor) float64 {
	var buf [batch]float64
	var peak int64
	for from := 0; from < global.Len(); from += batch {
		_, ofBatch := floatChanges(buf[:], local, global, from)
		peak = larger(peak, ofBatch)
	}
	return math.Float64frombits(uint64(peak))
}

// larger is max for a, b >= 0, with no branch whatever the compiler prefers.
func larger(a, b int64) int64 { return a - (a-b)&((a-b)>>63) }

// writeChanged sets dst to global + changes, starting at the value from, and saturates at the
// ends of the type. Only 16-bit floats are dithered. len(changes) is at most batch.
func writeChanged(dst, global tensor.Tensor, changes []float64, from int, dither half.Dither) {
	if offset, ok := longOffset(global.DType); ok {
		for i, d := range changes {
			binary.LittleEndian.PutUint64(dst.Data[8*(from+i):], addRounded(long(global, from+i)+offset, d)-offset)
		}
		return
	}
	var buf [batch]float64
	values, most := buf[:len(changes)], global.DType.Largest()
	global.ReadFloats(values, from)
	for i, d := range changes {
		if d != 0 && finite(values[i]) {
			values[i] = clamp(values[i]+d, most)
		}
	}
	if f, ok := half.Of(global.DType); ok {
		f.Write(dst.Data, global.Data, values, from, dither)
		return
	}
	dst.WriteFloats(values, from)
}

// clamp returns the number within ±most that is nearest to x. Its branch, which is for sums alone,
// is far cheaper than min and max with their rules for NaN.
func clamp(x, most float64) float64 {
	if math.Abs(x) > most {
		return math.Copysign(most, x)
	}
	return x
}

// addRounded returns x + d, rounded to even and saturated, without passing x through a float.
func addRounded(x uint64, d float64) uint64 {
	if d < 0 {
		// The complement turns even into odd, so ties go the other way.
		return ^addPositive(^x, -d, 0)
	}
	return addPositive(x, d, 1)
}

// addPositive rounds a tie up if the lowest bit of the truncated sum is odd.
func addPositive(x uint64, d float64, odd uint64) uint64 {
	whole, fraction := math.Modf(d)
	var up uint64
	if fraction > 0.5 || fraction == 0.5 && (x+uint64(whole))&1 == odd {
		up = 1
	}
	sum, carry := bits.Add64(x, uint64(whole), up)
	if carry != 0 || d >= 0x1p64 {
		return math.MaxUint64
	}
	return sum
}

// longOffset reports whether d is an integer type too long for a float64, and returns what to add
// to its values to give them the order of unsigned ones.
func longOffset(d tensor.DType) (offset uint64, ok bool) {
	if d == tensor.Int64 {
		return signBit, true
	}
	return 0, d == tensor.Uint64
}

func long(t tensor.Tensor, i int) uint64 { return binary.LittleEndian.Uint64(t.Data[8*i:]) }
