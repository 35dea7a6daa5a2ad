//go:build !purego

package linalg

import "github.com/nfsa-fl/nfsa/internal/cpu"

// Products go block by block, so that what a kernel reads again is still in the cache.
const (
	blockDepth  = 192 // rows of b: a panel of them, 32 wide, takes 24 kB
	blockHeight = 256 // rows of a: they stay in the second level while the panels go by
	blockLength = 512 // of one dot product
)

func mul(c, a, b Matrix, transposeA, add bool) {
	level := cpu.Active()
	if level == cpu.Portable {
		portableProduct(c, a, b, transposeA, false, add)
		return
	}
	aRow, aCol := a.Stride, 1
	if transposeA {
		aRow, aCol = aCol, aRow
	}
	var table [blockDepth]int32
	depth := evenly(b.Rows, blockDepth)
	for p := 0; p < b.Rows; p += depth {
		data, starts := b.block(p, min(depth, b.Rows-p), table[:])
		for i := 0; i < c.Rows; i += blockHeight {
			m, k, add := min(blockHeight, c.Rows-i), len(starts), add || p > 0
			left := &a.Data[i*aRow+p*aCol]
			for j, n := 0, 0; j < c.Cols; j += n {
				out, rest := &c.Data[i*c.Stride+j], c.Cols-j
				switch {
				case level == cpu.AVX512 && rest >= 32:
					n = 32
					mulWideAVX512(out, 4*c.Stride, left, 4*aRow, 4*aCol, &data[j], &starts[0], m, n, k, add)
				case level == cpu.AVX512:
					n = min(rest, 16)
					mulNarrowAVX512(out, 4*c.Stride, left, 4*aRow, 4*aCol, &data[j], &starts[0], m, n, k, add)
				case rest >= 16:
					n = 16
					mulWideAVX2(out, 4*c.Stride, left, 4*aRow, 4*aCol, &data[j], &starts[0], m, n, k, add)
				default:
					n = min(rest, 8)
					mulNarrowAVX2(out, 4*c.Stride, left, 4*aRow, 4*aCol, &data[j], &starts[0], m, n, k, add)
				}
			}
		}
	}
}

func addMulT(c, a, b Matrix) {
	level := cpu.Active()
	if level == cpu.Portable {
		portableProduct(c, a, b, false, true, true)
		return
	}
	var table [blockDepth]int32
	for j := 0; j < b.Rows; j += blockDepth {
		data, starts := b.block(j, min(blockDepth, b.Rows-j), table[:])
		for p := 0; p < a.Cols; p += blockLength {
			k := min(blockLength, a.Cols-p)
			if level == cpu.AVX512 {
				dotAVX512(&c.Data[j], 4*c.Stride, &a.Data[p], 4*a.Stride, &data[p], &starts[0], c.Rows, len(starts), k)
			} else {
				dotAVX2(&c.Data[j], 4*c.Stride, &a.Data[p], 4*a.Stride, &data[p], &starts[0], c.Rows, len(starts), k)
			}
		}
	}
}

// block returns n rows from row i in the form that the kernels read: data, and where each row
// starts in it. A matrix without Starts has them written to table.
func (m Matrix) block(i, n int, table []int32) (data []float32, starts []int32) {
	if m.Starts != nil {
		return m.Data, m.Starts[i : i+n]
	}
	for j := range n {
		table[j] = int32(j * m.Stride)
	}
	return m.Data[i*m.Stride:], table[:n]
}

// evenly returns the size that cuts n into the fewest near-equal parts of at most limit.
func evenly(n, limit int) int {
	parts := (n + limit - 1) / limit
	return (n + parts - 1) / parts
}
