//go:build !amd64 || purego

package hadamard

func flip[T Float](x []T, signs []byte, scale T) { flipPortable(x, signs, scale) }

func mix4[T Float](x []T, apart, n int) { mix4Portable(x, apart, n) }

func mix8[T Float](x []T, apart, n int) { mix8Portable(x, apart, n) }
