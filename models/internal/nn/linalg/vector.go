package linalg

import (
	"math"

	"github.com/nfsa-fl/nfsa/internal/cpu"
)

// In each function here the loop is the definition, and finishes what the kernel leaves. An
// output may be one of the inputs.

// vectorised returns how many of n elements a kernel takes.
func vectorised(n int) int {
	if cpu.Active() == cpu.Portable {
		return 0
	}
	return n &^ 31
}

// Combine sets dst to a*x + b*y + c.
func Combine(dst []float32, a float32, x []float32, b float32, y []float32, c float32) {
	x, y = x[:len(dst)], y[:len(dst)]
	n := vectorised(len(dst))
	if n > 0 {
		combineAVX2(&dst[0], &x[0], &y[0], n, a, b, c)
	}
	for i := n; i < len(dst); i++ {
		dst[i] = a*x[i] + c + b*y[i]
	}
}

// AddScaled adds a*x to dst.
func AddScaled(dst []float32, a float32, x []float32) { Combine(dst, 1, dst, a, x, 0) }

// Affine sets dst to a*x + c.
func Affine(dst []float32, a float32, x []float32, c float32) { Combine(dst, a, x, 0, x, c) }

// Gate sets dst to x, or to zero where y is zero or less. It is both ReLU and its gradient.
func Gate(dst, x, y []float32) {
	x, y = x[:len(dst)], y[:len(dst)]
	n := vectorised(len(dst))
	if n > 0 {
		gateAVX2(&dst[0], &x[0], &y[0], n)
	}
	for i := n; i < len(dst); i++ {
		bits := math.Float32bits(x[i]) // selecting an integer needs no branch
		if y[i] <= 0 {
			bits = 0
		}
		dst[i] = math.Float32frombits(bits)
	}
}

// Tanh sets dst to tanh(x).
func Tanh(dst, x []float32) { squash(dst, x, 1, 0) }

// Sigmoid sets dst to 1/(1+exp(-x)).
func Sigmoid(dst, x []float32) { squash(dst, x, 0.5, 0.5) }

func squash(dst, x []float32, a, b float32) {
	x = x[:len(dst)]
	n := vectorised(len(dst))
	if n > 0 {
		squashAVX2(&dst[0], &x[0], n, a, b)
	}
	for i := n; i < len(dst); i++ {
		dst[i] = a*float32(math.Tanh(float64(a*x[i]))) + b
	}
}

// Sum returns the sum of x.
func Sum(x []float32) float32 {
	var sum float64
	n := vectorised(len(x))
	if n > 0 {
		sum = float64(sumAVX2(&x[0], n))
	}
	for _, v := range x[n:] {
		sum += float64(v)
	}
	return float32(sum)
}

// Covary returns the sum of (x-x0)*(y-y0).
func Covary(x []float32, x0 float32, y []float32, y0 float32) float32 {
	y = y[:len(x)]
	var sum float64
	n := vectorised(len(x))
	if n > 0 {
		sum = float64(covaryAVX2(&x[0], &y[0], n, x0, y0))
	}
	for i := n; i < len(x); i++ {
		sum += float64((x[i] - x0) * (y[i] - y0))
	}
	return float32(sum)
}
