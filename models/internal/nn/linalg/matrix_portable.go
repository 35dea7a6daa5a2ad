package linalg

import (
	"sync"

	"gonum.org/v1/gonum/blas"
	"gonum.org/v1/gonum/blas/gonum"
)

// gonum computes a result of at most this size without starting goroutines.
const (
	portableRows = 64
	portableCols = 192
)

// gathered holds copies of matrices with Starts, which gonum cannot read in place.
var gathered = sync.Pool{New: func() any { return new([]float32) }}

// portableProduct sets c to op(a)·op(b), or adds that to it.
func portableProduct(c, a, b Matrix, transposeA, transposeB, add bool) {
	if b.Starts != nil {
		buffer := gathered.Get().(*[]float32)
		defer gathered.Put(buffer)
		*buffer = (*buffer)[:0]
		for i := range b.Rows {
			*buffer = append(*buffer, b.Row(i)...)
		}
		b = Dense(*buffer, b.Rows, b.Cols)
	}
	opA, aStep, k := blas.NoTrans, a.Stride, a.Cols
	if transposeA {
		opA, aStep, k = blas.Trans, 1, a.Rows
	}
	opB, bStep := blas.NoTrans, 1
	if transposeB {
		opB, bStep = blas.Trans, b.Stride
	}
	var keep float32
	if add {
		keep = 1
	}
	for i := 0; i < c.Rows; i += portableRows {
		for j := 0; j < c.Cols; j += portableCols {
			gonum.Implementation{}.Sgemm(opA, opB, min(portableRows, c.Rows-i), min(portableCols, c.Cols-j), k,
				1, a.Data[i*aStep:], a.Stride, b.Data[j*bStep:], b.Stride, keep, c.Data[i*c.Stride+j:], c.Stride)
		}
	}
}
