package quantize

import (
	"crypto/subtle"
	"math"

	"github.com/nfsa-fl/nfsa/tensor"
)

// The three passes over the values of one span.

// peakOf returns the largest |local - global| of floats, and for other types 1 if any has changed.
// oneSlot says that the values take no more than that.
func peakOf(local, global tensor.Tensor, oneSlot bool) float64 {
	switch {
	case oneSlot && global.DType == tensor.Float32:
		return float64(math.Float32frombits(peak32(local.Data, global.Data)))
	case global.DType.IsFloat():
		return peak64(local, global)
	}
	return float64(1 - subtle.ConstantTimeCompare(local.Data, global.Data))
}

// single reports whether the tensor takes the float32 kernels.
func (e *entry) single() bool { return e.global.DType == tensor.Float32 && e.value.digits <= 1 }

func (e *entry) encodeValues(dst []int32, local, global tensor.Tensor, r rounding) {
	if e.single() {
		encode32(dst, local.Data, global.Data, r)
		return
	}
	var buf [batch]float64
	digits, radix := e.value.digits, e.value.radix()
	for from := 0; from < global.Len(); from += batch {
		changes := readChanges(buf[:], local, global, from)
		if !r.stochastic {
			splitAll(dst[from*digits:], changes, digits, r.scale, radix)
			continue
		}
		for i, d := range changes {
			dst[from+i] = r.round(d, from+i)
		}
	}
}

// decodeValues sets dst to the mean of a span, which is that of s in the given round.
func (e *entry) decodeValues(dst, global tensor.Tensor, sum []int32, weight float64, _ int, _ span) {
	// There is no weight if nobody shares it, or every change was so wild that none was small enough.
	if weight == 0 || e.value.digits == 0 {
		copy(dst.Data, global.Data)
		return
	}
	step := e.value.step()
	if e.single() {
		decode32(dst.Data, global.Data, sum, step/weight)
		return
	}
	var buf [batch]float64
	digits, radix := e.value.digits, e.value.radix()
	for from := 0; from < global.Len(); from += batch {
		changes := buf[:min(batch, global.Len()-from)]
		for i := range changes {
			changes[i] = join(sum[(from+i)*digits:][:digits], radix) * step / weight
		}
		writeChanged(dst, global, changes, from)
	}
}
