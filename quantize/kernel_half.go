package quantize

import (
	"encoding/binary"
	"math"

	"github.com/nfsa-fl/nfsa/internal/half"
)

// The portable passes for bfloat16 and float16. Their changes are those of the same values as float32.

// widened has a batch of local and of global values, as float32.
type widened [2][4 * batch]byte

// load returns the batch that starts at the index from, of n values in all.
func (w *widened) load(f half.Format, local, global []byte, from, n int) (l, g []byte) {
	to := min(from+batch, n)
	return widen(f, w[0][:], local[2*from:2*to]), widen(f, w[1][:], global[2*from:2*to])
}

func widen(f half.Format, dst, src []byte) []byte {
	out := dst[:2*len(src)]
	for ; f == half.BFloat16 && len(src) >= 4 && len(dst) >= 8; dst, src = dst[8:], src[4:] {
		pair := uint64(binary.LittleEndian.Uint32(src))
		binary.LittleEndian.PutUint64(dst, pair&0xffff<<16|pair>>16<<48)
	}
	for ; f == half.Float16 && len(src) >= 2 && len(dst) >= 4; dst, src = dst[4:], src[2:] {
		binary.LittleEndian.PutUint32(dst, math.Float32bits(half.WidenFloat16(binary.LittleEndian.Uint16(src))))
	}
	if len(src) >= 2 {
		binary.LittleEndian.PutUint32(dst, math.Float32bits(f.Widen(half.Load(src, 0))))
	}
	return out
}

func peak16Portable(f half.Format, local, global []byte) uint32 {
	var w widened
	var peak int64
	for from, n := 0, min(len(local), len(global))/2; from < n; from += batch {
		peak = larger(peak, int64(peakPortable(w.load(f, local, global, from, n))))
	}
	return uint32(peak)
}

func encode16Portable(f half.Format, dst []int32, local, global []byte, r rounding) {
	var w widened
	for from := 0; from < len(dst); from, r.counter = from+batch, r.counter+batch {
		l, g := w.load(f, local, global, from, len(dst))
		encodePortable(dst[from:][:len(l)/4], l, g, r)
	}
}

// encodeSecret16Portable takes two bytes of random for each value: its noise is an odd multiple of 2^-17.
func encodeSecret16Portable(f half.Format, dst []int32, local, global, random []byte, scale float64) {
	for i := range dst {
		l, g := f.Widen(half.Load(local, i)), f.Widen(half.Load(global, i))
		d := float64(math.Float32frombits(changeOf(math.Float32bits(l), math.Float32bits(g))))
		dst[i] = round(float64(d*scale) + float64(2*int32(int16(half.Load(random, i)))+1)*0x1p-17)
	}
}

// decode16Portable sets dst to global + sum * step / weight, rounded by d and kept finite. Where the sum
// is zero, or global is not finite, global keeps its bits.
func decode16Portable(f half.Format, dst, global []byte, sum []int32, step, weight float64, d half.Dither) {
	factor := step / weight
	for i, s := range sum {
		bits := half.Load(global, i)
		if s != 0 && f.Finite(bits) {
			x := float64(f.Widen(bits))
			if d.On {
				x = math.FMA(float64(s), factor, x)
			} else {
				x += float64(s) * step / weight // the last bit of factor could break a tie
			}
			bits = f.Round(clamp(x, f.Largest()), d, i)
		}
		half.Store(dst, i, bits)
	}
}
