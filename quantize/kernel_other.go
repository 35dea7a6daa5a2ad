//go:build !amd64 || purego

package quantize

import "github.com/nfsa-fl/nfsa/internal/half"

func peak32(local, global []byte) uint32 { return peakPortable(local, global) }

func encode32(dst []int32, local, global []byte, r rounding) { encodePortable(dst, local, global, r) }

func decode32(dst, global []byte, sum []int32, factor float64) {
	decodePortable(dst, global, sum, factor)
}

func encodeSecret32(dst []int32, local, global, random []byte, scale float64) {
	encodeSecretPortable(dst, local, global, random, scale)
}

func peak16(f half.Format, local, global []byte) uint32 { return peak16Portable(f, local, global) }

func encode16(f half.Format, dst []int32, local, global []byte, r rounding) {
	encode16Portable(f, dst, local, global, r)
}

func encodeSecret16(f half.Format, dst []int32, local, global, random []byte, scale float64) {
	encodeSecret16Portable(f, dst, local, global, random, scale)
}

func decode16(f half.Format, dst, global []byte, sum []int32, step, weight float64, d half.Dither) {
	decode16Portable(f, dst, global, sum, step, weight, d)
}

func subtract(xs, before []float64) int64 { return subtractPortable(xs, before) }

func subtract32(dst []float32, local, global []byte) { subtract32Portable(dst, local, global) }

func largest(xs []float32) uint32 { return largestPortable(xs) }

func (r row) pack(dst []int64, xs []float32, dither []byte) [checksums]int64 {
	return r.packPortable(dst, xs, dither, 0)
}

func peel(dst []int32, xs []float64, scale float64) { peelPortable(dst, xs, scale) }
