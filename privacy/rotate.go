package privacy

import (
	"crypto/cipher"
	"crypto/sha256"
	"encoding/binary"
	"math"

	"github.com/nfsa-fl/nfsa/internal/hadamard"
	"github.com/nfsa-fl/nfsa/internal/keystream"
)

// A compact sum rotates the whole vector, votes and metrics too. That keeps its norm, and the noise
// is the same in every direction, so nothing changes but what the slots need room for.

// Rotated reports whether the sum is compact.
func (l *Layout) Rotated() bool { return l.rotation != nil }

func (l *Layout) signs() cipher.Stream {
	key := sha256.Sum256(binary.LittleEndian.AppendUint64([]byte("nfsa compact v1 private signs\x00"), *l.rotation))
	return keystream.New(&key, 0)
}

// spread returns the part of a unit's norm that one value has room for. After a rotation that is six
// deviations, and twice what a vector has that was all in one value.
func (l *Layout) spread() float64 {
	if !l.Rotated() {
		return 1
	}
	return max(6/math.Sqrt(float64(l.length)), 1.0/16)
}

// rounding returns what rounding may add to the distance between neighbours whose norm is about steps.
//
// The errors of a rotated vector are as good as random, so its squared norm gains length/12, give
// or take a sixth of what is added here. That is no assumption: see [Layout.shorten]. By example no
// client could check it, since it would take each neighbour's rounding.
func (l *Layout) rounding(steps float64) float64 {
	length := float64(l.length)
	worst := float64(math.Sqrt(length) / 2)
	switch {
	case l.plan.Unit == Example:
		return float64(2 * worst) // each of two neighbouring sums is rounded
	case l.Rotated():
		return min(worst, math.Sqrt(float64(steps*steps)+length/12+float64(4*steps)+worst)-steps)
	}
	return worst
}

// roundRotated rotates values, and rounds them into vector.
func (l *Layout) roundRotated(vector []int32, values []float64) {
	hadamard.Rotate(values, l.signs())
	for i, x := range values {
		vector[i] = l.round(x)
	}
	if l.plan.Unit == Client {
		l.shorten(vector, values)
	}
}

// shorten rounds towards zero after all, if the nearest integers are longer than the noise covers.
// It takes the same steps either way.
func (l *Layout) shorten(vector []int32, values []float64) {
	over := int32(l.excess(vector) >> 63)
	for i, x := range values {
		away := int32(int64(math.Float64bits(math.Abs(x)-math.Abs(float64(vector[i])))) >> 63)
		vector[i] -= (vector[i]>>31 | 1) & away & over
	}
}

// restore returns a sum as it would be without its rotation.
func (l *Layout) restore(sum func(i int) float64) []float64 {
	values := make([]float64, l.length)
	for i := range values {
		values[i] = sum(i)
	}
	hadamard.Restore(values, l.signs())
	return values
}
