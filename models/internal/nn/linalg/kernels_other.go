//go:build !amd64 || purego

package linalg

func mul(c, a, b Matrix, transposeA, add bool) { portableProduct(c, a, b, transposeA, false, add) }
func addMulT(c, a, b Matrix)                   { portableProduct(c, a, b, false, true, true) }

// In this build the level is always cpu.Portable, so nothing calls these.
const noKernels = "linalg: this build has no vector kernels"

func combineAVX2(dst, x, y *float32, n int, a, b, c float32)  { panic(noKernels) }
func gateAVX2(dst, x, y *float32, n int)                      { panic(noKernels) }
func squashAVX2(dst, x *float32, n int, a, b float32)         { panic(noKernels) }
func sumAVX2(x *float32, n int) float32                       { panic(noKernels) }
func covaryAVX2(x, y *float32, n int, x0, y0 float32) float32 { panic(noKernels) }
