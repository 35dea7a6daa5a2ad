//go:build !purego

package quantize

import "github.com/nfsa-fl/nfsa/internal/cpu"

// vectored returns how many of n values the assembly takes. The portable twin takes the rest.
func vectored(n int) int {
	if cpu.Active() < cpu.AVX2 {
		return 0
	}
	return n &^ 7
}

func peak32(local, global []byte) uint32 {
	n := vectored(min(len(local), len(global)) / 4)
	peak := peakPortable(local[4*n:], global[4*n:])
	if n > 0 {
		peak = uint32(larger(int64(peak), int64(peakAVX2(&local[0], &global[0], n))))
	}
	return peak
}

func encode32(dst []int32, local, global []byte, r rounding) {
	n := vectored(min(len(dst), len(local)/4, len(global)/4))
	switch {
	case n == 0:
	case r.stochastic:
		encodeStochasticAVX2(&dst[0], &local[0], &global[0], n, r.scale, r.counter)
	default:
		encodeAVX2(&dst[0], &local[0], &global[0], n, r.scale)
	}
	r.counter += uint32(n)
	encodePortable(dst[n:], local[4*n:], global[4*n:], r)
}

func encodeSecret32(dst []int32, local, global, random []byte, scale float64) {
	n := vectored(min(len(dst), len(local)/4, len(global)/4, len(random)/4))
	if n > 0 {
		encodeSecretAVX2(&dst[0], &local[0], &global[0], n, scale, &random[0])
	}
	encodeSecretPortable(dst[n:], local[4*n:], global[4*n:], random[4*n:], scale)
}

func decode32(dst, global []byte, sum []int32, factor float64) {
	n := vectored(min(len(sum), len(dst)/4, len(global)/4))
	if n > 0 {
		decodeAVX2(&dst[0], &global[0], &sum[0], n, factor)
	}
	decodePortable(dst[4*n:], global[4*n:], sum[n:], factor)
}

func subtract(xs, before []float64) int64 {
	n := vectored(min(len(xs), len(before)))
	peak := subtractPortable(xs[n:], before[n:])
	if n > 0 {
		peak = larger(peak, subtractAVX2(&xs[0], &before[0], n))
	}
	return peak
}

func peel(dst []int32, xs []float64, scale float64) {
	n := vectored(min(len(dst), len(xs)))
	if n > 0 {
		peelAVX2(&dst[0], &xs[0], n, scale)
	}
	peelPortable(dst[n:], xs[n:], scale)
}

func subtract32(dst []float32, local, global []byte) {
	n := vectored(min(len(dst), len(local)/4, len(global)/4))
	if n > 0 {
		subtract32AVX2(&dst[0], &local[0], &global[0], n)
	}
	subtract32Portable(dst[n:], local[4*n:], global[4*n:])
}

func largest(xs []float32) uint32 {
	n := vectored(len(xs))
	peak := largestPortable(xs[n:])
	if n > 0 {
		peak = uint32(larger(int64(peak), int64(largestAVX2(&xs[0], n))))
	}
	return peak
}

func (r row) pack(dst []int64, xs []float32, dither []byte) [checksums]int64 {
	n := vectored(min(len(dst), len(xs), len(dither), rowLen))
	dots := r.packPortable(dst, xs, dither, n)
	if n > 0 {
		first, second := packAVX2(&dst[0], &xs[0], &dither[0], &r.factors[0][0], &r.factors[1][0], n, r.root, r.shift)
		dots[0], dots[1] = dots[0]+first, dots[1]+second
	}
	return dots
}
