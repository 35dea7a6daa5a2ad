// Package half reads the two 16-bit floating-point types without a branch, and rounds to them so that
// small steps add up. Its results are the same on every processor.
package half

import (
	"encoding/binary"
	"math"
)

// A Format is one of the two types.
type Format int

// The formats.
const (
	BFloat16 Format = iota
	Float16
)

// Of returns the format of a tensor's type, if it is one of the two.
func Of[DType ~string](dtype DType) (_ Format, ok bool) {
	if dtype == "float16" {
		return Float16, true
	}
	return BFloat16, dtype == "bfloat16"
}

var limits = [...]struct {
	largest, leastNormal float64
	overflow             float64 // half a gap beyond largest
	epsilon              float64 // the gap between 1 and the next value
	infinity             uint16
}{
	BFloat16: {0x1.fep127, 0x1p-126, 0x1.ffp127, 0x1p-7, 0x7f80},
	Float16:  {0x1.ffcp15, 0x1p-14, 0x1.ffep15, 0x1p-10, 0x7c00},
}

// Largest returns the largest finite value.
func (f Format) Largest() float64 { return limits[f].largest }

// Finite reports whether bits are neither an Inf nor a NaN.
func (f Format) Finite(bits uint16) bool { return bits&limits[f].infinity != limits[f].infinity }

// Load returns the bits of the i-th value of data.
func Load(data []byte, i int) uint16 { return binary.LittleEndian.Uint16(data[2*i : 2*i+2]) }

// Store sets the bits of the i-th value of data.
func Store(data []byte, i int, bits uint16) { binary.LittleEndian.PutUint16(data[2*i:2*i+2], bits) }

// Widen returns the value of bits. It takes no branch on them.
func (f Format) Widen(bits uint16) float32 {
	if f == BFloat16 {
		return WidenBFloat16(bits)
	}
	return WidenFloat16(bits)
}

// WidenBFloat16 is [Format.Widen] for a loop, into which it is inlined.
func WidenBFloat16(bits uint16) float32 { return math.Float32frombits(uint32(bits) << 16) }

// rebias turns a float16's exponent into a float32's.
const rebias = (127 - 15) << 23

// WidenFloat16 is likewise. It computes with no subnormal, which takes some processors longer: it reads
// one as if it had a leading 1, and subtracts that. The subtraction also makes a NaN quiet, as F16C does.
func WidenFloat16(bits uint16) float32 {
	size := int32(bits&0x7fff) << 13
	subnormal := (size - 1<<23) >> 31
	x := math.Float32frombits(uint32(size+rebias+rebias&((31<<23-1-size)>>31)+1<<23&subnormal)) - math.Float32frombits(uint32((rebias+1<<23)&subnormal))
	return math.Float32frombits(math.Float32bits(x) | uint32(bits>>15)<<31)
}

// narrow returns the bits of a finite size that the format holds exactly.
func (f Format) narrow(size float64) uint16 {
	switch {
	case f == BFloat16:
		return uint16(math.Float32bits(float32(size)) >> 16)
	case size < limits[Float16].leastNormal:
		return uint16(size * 0x1p24)
	}
	return uint16((math.Float32bits(float32(size)) - rebias) >> 13)
}
