package pedersen

import (
	"encoding/binary"
	"errors"
	"fmt"

	"filippo.io/edwards25519"
)

// ScalarSize is the length of an encoded Scalar.
const ScalarSize = 32

// A Scalar is an integer modulo the group's order. Its zero value is 0, and its arithmetic takes constant time.
// Equal scalars are ==, but that comparison does not take constant time.
type Scalar struct{ n edwards25519.Scalar }

// ScalarOf returns x modulo the order.
func ScalarOf(x int64) Scalar {
	// As an unsigned number, a negative x is 2^64 too large.
	var unsigned, excess [64]byte
	binary.LittleEndian.PutUint64(unsigned[:], uint64(x))
	excess[8] = unsigned[7] >> 7
	return Reduce(unsigned).Sub(Reduce(excess))
}

// Reduce returns a little-endian number modulo the order. Uniform bytes give a uniform scalar.
func Reduce(uniform [64]byte) Scalar {
	var s Scalar
	_, _ = s.n.SetUniformBytes(uniform[:]) // It fails only on another length.
	return s
}

// ParseScalar reads what Bytes wrote, and nothing else.
func ParseScalar(b []byte) (Scalar, error) {
	if len(b) != ScalarSize {
		return Scalar{}, fmt.Errorf("a scalar has %d bytes, not %d", ScalarSize, len(b))
	}
	var s Scalar
	if _, err := s.n.SetCanonicalBytes(b); err != nil {
		return Scalar{}, errors.New("the scalar is not below the group's order")
	}
	return s, nil
}

// Bytes returns s as a little-endian number below the order.
func (s Scalar) Bytes() [ScalarSize]byte { return [ScalarSize]byte(s.n.Bytes()) }

// Add returns s + t.
func (s Scalar) Add(t Scalar) Scalar {
	s.n.Add(&s.n, &t.n)
	return s
}

// Sub returns s - t.
func (s Scalar) Sub(t Scalar) Scalar {
	s.n.Subtract(&s.n, &t.n)
	return s
}

// Mul returns s * t.
func (s Scalar) Mul(t Scalar) Scalar {
	s.n.Multiply(&s.n, &t.n)
	return s
}

// Invert returns 1/s, or 0 if s is 0.
func (s Scalar) Invert() Scalar {
	var inverse Scalar
	inverse.n.Invert(&s.n)
	return inverse
}
