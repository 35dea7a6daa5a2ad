//go:build !purego

package hadamard

import "github.com/nfsa-fl/nfsa/internal/cpu"

// vectored returns where x starts, and how many of n values the assembly takes. The portable twin
// takes the rest.
func vectored[T Float](x []T, n int) (*float32, int) {
	first, single := any(&x[0]).(*float32)
	if !single || cpu.Active() < cpu.AVX2 {
		return nil, 0
	}
	return first, n &^ 7
}

func flip[T Float](x []T, signs []byte, scale T) {
	first, n := vectored(x, min(len(x), 8*len(signs)))
	if n > 0 {
		flipAVX2(first, &signs[0], n, float32(scale))
	}
	flipPortable(x[n:], signs[n/8:], scale)
}

func mix4[T Float](x []T, apart, n int) {
	first, done := vectored(x[:3*apart+n], n)
	if done > 0 {
		mix4AVX2(first, apart, done)
	}
	mix4Portable(x[done:], apart, n-done)
}

func mix8[T Float](x []T, apart, n int) {
	first, done := vectored(x[:7*apart+n], n)
	if done > 0 {
		mix8AVX2(first, apart, done)
	}
	mix8Portable(x[done:], apart, n-done)
}
