package quantize

import (
	"math"
	"math/bits"
)

// A window is a fixed-point format: a number becomes balanced digits of a power-of-two radix,
// the most significant first, one to a slot. Sums of digits are read without any carry between
// slots, so a number may be far wider than a slot.
type window struct {
	digits int
	shift  int     // the radix is 2^shift
	scale  float64 // from a number to units of the first digit
}

// newWindow returns a window of at least width bits for numbers in [-bound, bound], whose digits
// stay in [-limit, limit]. If bound is a power of two, so is the step.
func newWindow(limit int32, bound float64, width int) window {
	shift := bits.Len32(uint32(limit))
	return window{digits: (width + shift - 1) / shift, shift: shift, scale: math.Ldexp(1, shift-1) / bound}
}

// slotWindow returns the window that spends all of one slot on [-bound, bound].
func slotWindow(limit int32, bound float64) window {
	return window{digits: 1, scale: float64(limit) / bound}
}

func (w window) radix() float64 { return float64(int64(1) << w.shift) }

// step returns the distance between neighbouring numbers.
func (w window) step() float64 {
	return math.Ldexp(1/w.scale, -w.shift*(w.digits-1))
}

// put writes x to dst[:w.digits].
func (w window) put(dst []int32, x float64) {
	split(dst[:w.digits], float64(x*w.scale), w.radix())
}

// get reads a number, or a sum of numbers, from src[:w.digits].
func (w window) get(src []int32) float64 {
	return join(src[:w.digits], w.radix()) * w.step()
}

// split writes the digits of x, which is in units of the first digit. Every operation is exact
// but the rounding of the last digit, and each remainder is at most half the radix.
func split(dst []int32, x, radix float64) {
	for i := range dst {
		dst[i] = round(x)
		x = float64((x - float64(dst[i])) * radix)
	}
}

// splitAll is split for each of xs times scale, whose digits it lays end to end. It overwrites
// xs, of which there are at most batch.
func splitAll(dst []int32, xs []float64, digits int, scale, radix float64) {
	if digits == 1 {
		peel(dst[:len(xs)], xs, scale)
		return
	}
	var buf [batch]int32
	for d := range digits {
		peel(buf[:len(xs)], xs, scale)
		for i, digit := range buf[:len(xs)] {
			dst[i*digits+d] = digit
		}
		scale = radix
	}
}

// join returns the number that digits spell, in steps. Digits can cancel only while the partial
// result is small and therefore exact, so the error stays relative to the result.
func join[T int32 | int64](digits []T, radix float64) float64 {
	var x float64
	for _, d := range digits {
		x = float64(x*radix) + float64(d)
	}
	return x
}

// round returns the integer nearest to x, ties to even, without a branch: the sum leaves it in
// the low bits of the mantissa.
//
// Here and throughout the package, float64(a*b) forbids the fused multiply-add that some
// processors would use, so that all of them give the same bytes.
func round(x float64) int32 {
	return int32(math.Float64bits(x + 0x1.8p52))
}
