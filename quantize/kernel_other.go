//go:build !amd64 || purego

package quantize

func peak32(local, global []byte) uint32 { return peakPortable(local, global) }

func encode32(dst []int32, local, global []byte, r rounding) { encodePortable(dst, local, global, r) }

func decode32(dst, global []byte, sum []int32, factor float64) {
	decodePortable(dst, global, sum, factor)
}

func subtract(xs, before []float64) int64 { return subtractPortable(xs, before) }

func subtract32(dst []float32, local, global []byte) { subtract32Portable(dst, local, global) }

func largest(xs []float32) uint32 { return largestPortable(xs) }

func (r row) pack(dst []int64, xs []float32, dither []byte) [checksums]int64 {
	return r.packPortable(dst, xs, dither, 0)
}

func peel(dst []int32, xs []float64, scale float64) { peelPortable(dst, xs, scale) }
