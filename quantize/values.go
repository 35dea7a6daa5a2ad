package quantize

import (
	"crypto/subtle"
	"math"

	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/tensor"
)

// The three passes over the values of one span.

// peakOf returns the largest |local - global| of floats, and for other types 1 if any has changed.
// oneSlot says that the values take no more than that.
func peakOf(local, global tensor.Tensor, oneSlot bool) float64 {
	switch f, short := half.Of(global.DType); {
	case oneSlot && short:
		return float64(math.Float32frombits(peak16(f, local.Data, global.Data)))
	case oneSlot && global.DType == tensor.Float32:
		return float64(math.Float32frombits(peak32(local.Data, global.Data)))
	case global.DType.IsFloat():
		return peak64(local, global)
	}
	return float64(1 - subtle.ConstantTimeCompare(local.Data, global.Data))
}

// single reports whether the tensor takes the float32 kernels.
func (e *entry) single() bool { return e.global.DType == tensor.Float32 && e.value.digits <= 1 }

// half reports whether the tensor takes the kernels of a 16-bit format.
func (e *entry) half() (_ half.Format, ok bool) {
	f, ok := half.Of(e.global.DType)
	return f, ok && e.value.digits <= 1
}

func (e *entry) encodeValues(dst []int32, local, global tensor.Tensor, r rounding) {
	if f, ok := e.half(); ok {
		encode16(f, dst, local.Data, global.Data, r)
		return
	}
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
func (e *entry) decodeValues(dst, global tensor.Tensor, sum []int32, weight float64, round int, s span) {
	// There is no weight if nobody shares it, or every change was so wild that none was small enough.
	if weight == 0 || e.value.digits == 0 {
		copy(dst.Data, global.Data)
		return
	}
	step, dither := e.value.step(), half.Mean.In(round).From(s.from)
	if f, ok := e.half(); ok {
		decode16(f, dst.Data, global.Data, sum, step, weight, dither)
		return
	}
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
		writeChanged(dst, global, changes, from, dither)
	}
}
