package tlss

import (
	"slices"

	"github.com/nfsa-fl/nfsa/internal/kernel"
)

// A field is a prime with the inverses of every distance between two points.
type field struct {
	kernel.Modulus
	inverses []uint64
}

func newFields(primes []kernel.Modulus, points int) []field {
	fields := make([]field, len(primes))
	for i, p := range primes {
		fields[i] = field{p, make([]uint64, points)}
		for x := 1; x < points; x++ {
			fields[i].inverses[x] = p.Inverse(uint64(x))
		}
	}
	return fields
}

func (f field) plus(a, b uint64) uint64  { return (a + b) % uint64(f.Modulus) }
func (f field) minus(a, b uint64) uint64 { return f.plus(a, uint64(f.Modulus)-b) }

// distance returns x-y.
func (f field) distance(x, y int) uint64 {
	return uint64(int64(f.Modulus)+int64(x-y)) % uint64(f.Modulus)
}

// over returns a/(x-y), for distinct points x and y.
func (f field) over(a uint64, x, y int) uint64 {
	if x < y {
		return f.minus(0, f.Mul(a, f.inverses[y-x]))
	}
	return f.Mul(a, f.inverses[x-y])
}

// barycentric returns, for each point, one over the product of its distances to the others.
func (f field) barycentric(points []int) []uint64 {
	weights := make([]uint64, len(points))
	for i, x := range points {
		weights[i] = 1
		for _, y := range points {
			if x != y {
				weights[i] = f.over(weights[i], x, y)
			}
		}
	}
	return weights
}

// An interpolation evaluates polynomials from their values at fixed points.
type interpolation struct {
	scheme  *Scheme
	points  []int
	weights [][]uint64 // barycentric, for each prime
}

func (s *Scheme) through(points []int) *interpolation {
	f := &interpolation{scheme: s, points: points}
	for _, field := range s.fields() {
		f.weights = append(f.weights, field.barycentric(points))
	}
	return f
}

// evaluate sets dst to the value at x, given the value at each point.
func (f *interpolation) evaluate(dst []uint64, values [][]uint64, x int) {
	for i := range f.weights {
		f.evaluateRow(f.scheme.basis.Row(dst, i), values, i, x)
	}
}

// secret sets dst to the secret, given the value at each point.
func (f *interpolation) secret(dst []uint64, values [][]uint64) {
	for i := range f.weights {
		for j := range f.scheme.packing {
			f.evaluateRow(f.scheme.part(dst, i, j), values, i, -j)
		}
	}
}

// evaluateRow is evaluate modulo prime i. Only the points, which are public,
// pass through the field's variable-time arithmetic.
func (f *interpolation) evaluateRow(dst []uint64, values [][]uint64, i, x int) {
	basis, field := f.scheme.basis, f.scheme.fields()[i]
	if j := slices.Index(f.points, x); j >= 0 {
		copy(dst, basis.Row(values[j], i))
		return
	}
	product := uint64(1)
	for _, y := range f.points {
		product = field.Mul(product, field.distance(x, y))
	}
	for j, y := range f.points {
		lagrange := field.over(field.Mul(product, f.weights[i][j]), x, y)
		if j == 0 {
			field.Scale(dst, basis.Row(values[j], i), lagrange)
		} else {
			field.MulAdd(dst, basis.Row(values[j], i), lagrange)
		}
	}
}
