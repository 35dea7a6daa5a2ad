// Package linalg is the float32 arithmetic under the layers: matrix products, and a few passes
// over vectors. Nothing here allocates or starts a goroutine, so a result depends only on the
// inputs and on cpu.Active. Levels differ from one another by rounding.
//
// Operands that do not fit each other are a bug in the caller, and panic.
package linalg

//go:generate go run -C gen . -out ../kernels_amd64.s -stubs ../kernels_amd64.go -pkg linalg

import "slices"

// A Matrix is a view on a slice, row by row.
type Matrix struct {
	Data       []float32
	Rows, Cols int
	Stride     int // from one row to the next

	// Starts, if not nil, says where each row begins in Data, in place of Stride. Rows may then
	// overlap, as a convolution's windows do. Only a product's right operand may have it.
	Starts []int32
}

// Dense returns the matrix whose rows lie end to end in data.
func Dense(data []float32, rows, cols int) Matrix {
	return Matrix{Data: data[:rows*cols], Rows: rows, Cols: cols, Stride: cols}
}

// Row returns row i.
func (m Matrix) Row(i int) []float32 { return m.Data[m.start(i):][:m.Cols] }

// Slice returns n rows, from row i. The matrix must not have Starts.
func (m Matrix) Slice(i, n int) Matrix {
	return Matrix{Data: m.Data[i*m.Stride:], Rows: n, Cols: m.Cols, Stride: m.Stride}
}

func (m Matrix) start(i int) int {
	if m.Starts != nil {
		return int(m.Starts[i])
	}
	return i * m.Stride
}

// Mul sets c to a·b.
func Mul(c, a, b Matrix) {
	check(c, a, b, a.Rows == c.Rows && a.Cols == b.Rows && b.Cols == c.Cols)
	mul(c, a, b, false, false)
}

// AddMul adds a·b to c.
func AddMul(c, a, b Matrix) {
	check(c, a, b, a.Rows == c.Rows && a.Cols == b.Rows && b.Cols == c.Cols)
	mul(c, a, b, false, true)
}

// TMul sets c to aᵀ·b.
func TMul(c, a, b Matrix) {
	check(c, a, b, a.Cols == c.Rows && a.Rows == b.Rows && b.Cols == c.Cols)
	mul(c, a, b, true, false)
}

// AddMulT adds a·bᵀ to c.
func AddMulT(c, a, b Matrix) {
	check(c, a, b, a.Rows == c.Rows && a.Cols == b.Cols && b.Rows == c.Cols)
	addMulT(c, a, b)
}

// Transpose sets dst to the transpose of src. Neither may have Starts.
func Transpose(dst, src Matrix) {
	const block = 16 // a cache line
	for first := 0; first < src.Cols; first += block {
		last := min(first+block, src.Cols)
		for i := range src.Rows {
			at := first*dst.Stride + i
			for _, v := range src.Data[i*src.Stride:][first:last] {
				dst.Data[at] = v
				at += dst.Stride
			}
		}
	}
}

// check stands between the callers and the assembly, which checks no bounds.
func check(c, a, b Matrix, shapesAgree bool) {
	if !shapesAgree || c.Starts != nil || a.Starts != nil || !c.fits() || !a.fits() || !b.fits() {
		panic("linalg: the operands of a product do not fit")
	}
}

// fits reports whether m is not empty and lies within its Data.
func (m Matrix) fits() bool {
	if m.Rows < 1 || m.Cols < 1 {
		return false
	}
	if m.Starts == nil {
		return m.Stride >= m.Cols && (m.Rows-1)*m.Stride+m.Cols <= len(m.Data)
	}
	return len(m.Starts) == m.Rows && slices.Min(m.Starts) >= 0 && int(slices.Max(m.Starts))+m.Cols <= len(m.Data)
}
