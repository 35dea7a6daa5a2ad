package tensor

import (
	"math"
	"unsafe"

	"github.com/x448/float16"

	"github.com/nfsa-fl/nfsa/internal/half"
)

// ReadFloats converts t's elements, starting at index from, into dst. Like copy, it stops at the
// end of either and returns the count, which is 0 if from is out of range. Every value is exact,
// except 64-bit integers beyond 2^53, which are rounded.
func (t Tensor) ReadFloats(dst []float64, from int) int {
	data, n := t.window(from, len(dst))
	dst = dst[:n]
	switch t.DType {
	case Float32:
		widen(dst, view[float32](data, n))
	case Float64:
		copy(dst, view[float64](data, n))
	case Float16:
		for i, v := range view[uint16](data, n) {
			dst[i] = float64(half.WidenFloat16(v))
		}
	case BFloat16:
		for i, v := range view[uint16](data, n) {
			dst[i] = float64(half.WidenBFloat16(v))
		}
	case Bool:
		for i, v := range data {
			dst[i] = float64(min(v, 1))
		}
	case Int8:
		widen(dst, view[int8](data, n))
	case Int16:
		widen(dst, view[int16](data, n))
	case Int32:
		widen(dst, view[int32](data, n))
	case Int64:
		widen(dst, view[int64](data, n))
	case Uint8:
		widen(dst, data)
	case Uint16:
		widen(dst, view[uint16](data, n))
	case Uint32:
		widen(dst, view[uint32](data, n))
	case Uint64:
		widen(dst, view[uint64](data, n))
	}
	return n
}

// WriteFloats stores src in t's elements, starting at index from, and returns the count as
// [Tensor.ReadFloats] does. Each value is rounded once, to the nearest of t's type, ties to even.
// Integers saturate and take NaN as 0; a bool is true from 0.5 up.
func (t Tensor) WriteFloats(src []float64, from int) int {
	data, n := t.window(from, len(src))
	src = src[:n]
	switch t.DType {
	case Float32:
		narrow(view[float32](data, n), src)
	case Float64:
		copy(view[float64](data, n), src)
	case Float16:
		dst := view[uint16](data, n)
		for i, v := range src {
			dst[i] = float16.Fromfloat32(math.Float32frombits(roundToOdd(v))).Bits()
		}
	case BFloat16:
		dst := view[uint16](data, n)
		for i, v := range src {
			dst[i] = toBFloat16(v)
		}
	case Bool:
		dst := view[bool](data, n)
		for i, v := range src {
			dst[i] = v >= 0.5
		}
	case Int8:
		saturate(view[int8](data, n), src, math.MinInt8, math.MaxInt8)
	case Int16:
		saturate(view[int16](data, n), src, math.MinInt16, math.MaxInt16)
	case Int32:
		saturate(view[int32](data, n), src, math.MinInt32, math.MaxInt32)
	case Int64:
		saturate(view[int64](data, n), src, math.MinInt64, math.MaxInt64)
	case Uint8:
		saturate(data, src, 0, math.MaxUint8)
	case Uint16:
		saturate(view[uint16](data, n), src, 0, math.MaxUint16)
	case Uint32:
		saturate(view[uint32](data, n), src, 0, math.MaxUint32)
	case Uint64:
		saturate(view[uint64](data, n), src, 0, math.MaxUint64)
	}
	return n
}

// window returns the bytes and the number of at most limit elements, starting at index from.
func (t Tensor) window(from, limit int) ([]byte, int) {
	if from < 0 || from >= t.Len() {
		return nil, 0
	}
	n, size := min(limit, t.Len()-from), t.DType.Size()
	return t.Data[from*size:][:n*size], n
}

// view reads data as n elements. It need not be aligned: amd64 and arm64 load from any address.
func view[T Element](data []byte, n int) []T {
	if n == 0 {
		return nil
	}
	return unsafe.Slice((*T)(unsafe.Pointer(&data[0])), n)
}

type integer interface {
	int8 | int16 | int32 | int64 | uint8 | uint16 | uint32 | uint64
}

func widen[T integer | float32](dst []float64, src []T) {
	// Four at a time, or each conversion waits for the last one's register.
	for len(src) >= 4 && len(dst) >= 4 {
		dst[0], dst[1], dst[2], dst[3] = float64(src[0]), float64(src[1]), float64(src[2]), float64(src[3])
		dst, src = dst[4:], src[4:]
	}
	for i, v := range src {
		dst[i] = float64(v)
	}
}

func narrow(dst []float32, src []float64) {
	dst = dst[:len(src)]
	for i, v := range src {
		dst[i] = float32(v)
	}
}

func saturate[T integer](dst []T, src []float64, lowest, highest T) {
	for i, v := range src {
		switch v = math.RoundToEven(v); {
		case v <= float64(lowest):
			dst[i] = lowest
		case v >= float64(highest):
			dst[i] = highest
		case math.IsNaN(v):
			dst[i] = 0
		default:
			dst[i] = T(v)
		}
	}
}

// roundToOdd returns the bits of v as a float32, choosing the odd neighbour when v is inexact.
// Rounding that to a 16-bit float gives what rounding v directly would.
func roundToOdd(v float64) uint32 {
	nearest := float32(v)
	bits := math.Float32bits(nearest)
	switch got, want := math.Abs(float64(nearest)), math.Abs(v); {
	case got > want:
		return (bits - 1) | 1
	case got < want:
		return bits | 1
	}
	return bits
}

func toBFloat16(v float64) uint16 {
	if math.IsNaN(v) {
		return 0x7fc0
	}
	bits := roundToOdd(v)
	return uint16((bits + 0x7fff + bits>>16&1) >> 16)
}
