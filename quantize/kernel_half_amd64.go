//go:build !purego

package quantize

import "github.com/nfsa-fl/nfsa/internal/half"

// of returns the one of two kernels that is for f.
func of[Kernel any](f half.Format, bfloat16, float16 Kernel) Kernel {
	if f == half.Float16 {
		return float16
	}
	return bfloat16
}

func peak16(f half.Format, local, global []byte) uint32 {
	n := vectored(min(len(local), len(global)) / 2)
	peak := peak16Portable(f, local[2*n:], global[2*n:])
	if n > 0 {
		peak = uint32(larger(int64(peak), int64(of(f, peakBFloat16AVX2, peakFloat16AVX2)(&local[0], &global[0], n))))
	}
	return peak
}

func encode16(f half.Format, dst []int32, local, global []byte, r rounding) {
	n := vectored(min(len(dst), len(local)/2, len(global)/2))
	switch {
	case n == 0:
	case r.stochastic:
		of(f, encodeStochasticBFloat16AVX2, encodeStochasticFloat16AVX2)(&dst[0], &local[0], &global[0], n, r.scale, r.counter)
	default:
		of(f, encodeBFloat16AVX2, encodeFloat16AVX2)(&dst[0], &local[0], &global[0], n, r.scale)
	}
	r.counter += uint32(n)
	encode16Portable(f, dst[n:], local[2*n:], global[2*n:], r)
}

func encodeSecret16(f half.Format, dst []int32, local, global, random []byte, scale float64) {
	n := vectored(min(len(dst), len(local)/2, len(global)/2, len(random)/2))
	if n > 0 {
		of(f, encodeSecretBFloat16AVX2, encodeSecretFloat16AVX2)(&dst[0], &local[0], &global[0], n, scale, &random[0])
	}
	encodeSecret16Portable(f, dst[n:], local[2*n:], global[2*n:], random[2*n:], scale)
}

func decode16(f half.Format, dst, global []byte, sum []int32, step, weight float64, d half.Dither) {
	n := vectored(min(len(sum), len(dst)/2, len(global)/2))
	switch {
	case n == 0:
	case d.On:
		of(f, decodeDitheredBFloat16AVX2, decodeDitheredFloat16AVX2)(&dst[0], &global[0], &sum[0], n, step/weight, d.Offset, d.Phase)
	default:
		of(f, decodeBFloat16AVX2, decodeFloat16AVX2)(&dst[0], &global[0], &sum[0], n, step, weight)
	}
	decode16Portable(f, dst[2*n:], global[2*n:], sum[n:], step, weight, d.From(n))
}
