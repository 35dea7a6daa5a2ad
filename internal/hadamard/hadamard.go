// Package hadamard rotates a vector at random, so that its values are near Gaussian and none
// stands out. A rotation keeps norms and sums, and gives the same bits on every processor. It takes
// no branch and no index on a value.
//
// docs/spec/compact.md defines it.
package hadamard

//go:generate go run -C gen . -out ../kernel_amd64.s -stubs ../kernel_stubs_amd64.go -pkg hadamard

import "crypto/cipher"

const (
	// MinLen is the length of the shortest vector that can be rotated.
	MinLen = 256
	// A block is mixed as a whole. Its length is a square, so that its scale is exact.
	block = 1024
	// fewColumns is the most that a second matrix has.
	fewColumns = 7
	// near is how many rows of a block are mixed while they are in the cache from their flip.
	near = 64
	// strip is how many columns of the other rows are mixed at a time.
	strip = 512
)

// A Float is a type of value that can be rotated. Only float32 has vector kernels.
type Float interface{ float32 | float64 }

// Rotate turns x, of at least [MinLen] values, in place. It reads the rotation from signs.
func Rotate[T Float](x []T, signs cipher.Stream) {
	for _, m := range matrices(x, signs) {
		m.eachNear(func(rows []T, signs []byte) {
			flip(rows, signs, m.scale)
			m.mixNear(rows)
		})
		m.mixFar()
	}
}

// Restore is the inverse of [Rotate], given a stream with the same bytes.
func Restore[T Float](x []T, signs cipher.Stream) {
	all := matrices(x, signs)
	for i := range all {
		m := all[len(all)-1-i]
		m.mixFar()
		m.eachNear(func(rows []T, signs []byte) {
			m.mixNear(rows)
			flip(rows, signs, m.scale)
		})
	}
}

// A matrix is part of a vector, row by row. Each of its columns is a block, and so samples the
// whole part, whose rows may differ much in size.
type matrix[T Float] struct {
	values  []T
	columns int
	signs   []byte // a bit for each value
	scale   T
}

// matrices covers x without padding: what the first leaves over, a second takes along with some of
// the values before it.
func matrices[T Float](x []T, signs cipher.Stream) []matrix[T] {
	rows, scale := block, T(1.0/32)
	if len(x) < block {
		rows, scale = MinLen, 1.0/16
	}
	over := func(values []T) matrix[T] {
		bits := make([]byte, len(values)/8)
		signs.XORKeyStream(bits, bits)
		return matrix[T]{values, len(values) / rows, bits, scale}
	}
	// With an even number, a block would often hold a single column of a layer's weights, and those
	// differ in size too.
	columns := len(x) / rows
	if columns > fewColumns {
		columns -= 1 - columns%2
	}
	all := []matrix[T]{over(x[:rows*columns])}
	if rows*columns < len(x) {
		all = append(all, over(x[len(x)-rows*min(columns, fewColumns):]))
	}
	return all
}

func (m matrix[T]) eachNear(do func(rows []T, signs []byte)) {
	size := near * m.columns
	for at := 0; at < len(m.values); at += size {
		do(m.values[at:at+size], m.signs[at/8:])
	}
}

// mixNear takes the butterflies between rows that are under near apart.
func (m matrix[T]) mixNear(rows []T) {
	for at := 0; at < len(rows); at += 8 * m.columns {
		mix8(rows[at:], m.columns, m.columns)
	}
	mix8(rows, 8*m.columns, 8*m.columns)
}

// mixFar takes the other butterflies.
func (m matrix[T]) mixFar() {
	apart := near * m.columns
	for from := 0; from < apart; from += strip {
		n := min(strip, apart-from)
		for at := from; at < len(m.values); at += 4 * apart {
			mix4(m.values[at:], apart, n)
		}
		for at := from; at < 4*apart && 4*apart < len(m.values); at += apart {
			mix4(m.values[at:], 4*apart, n)
		}
	}
}
