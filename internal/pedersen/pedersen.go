package pedersen

import (
	"fmt"

	"filippo.io/edwards25519"
)

// MaxValues is the most values in one commitment.
const MaxValues = 1 << 20

const (
	minWidth, maxWidth = 2, 48

	// Two scalars of this many bits of signed digits differ by less than the order, which is just above 2^252.
	scalarBits = 252
)

// Commit binds values as signed digits of width bits. No magnitude may exceed most, which is public and below 2^(width-1).
// The blinding must be uniform and secret, and serve only once.
func Commit(values []int32, most int32, width int, blinding Scalar) (Commitment, error) {
	if err := checkShape(len(values), width); err != nil {
		return Commitment{}, err
	}
	if most < 0 || int64(most) > largestDigit(width) {
		return Commitment{}, fmt.Errorf("the bound is %d, but digits of %d bits need one from 0 to %d", most, width, largestDigit(width))
	}
	if i := firstBeyond(values, int64(most)); i >= 0 {
		return Commitment{}, fmt.Errorf("value %d of %d is beyond the bound of %d", i+1, len(values), most)
	}
	p, err := combine(values, int64(most), width)
	if err != nil {
		return Commitment{}, err
	}
	return Commitment(p.Add(p, blind(blinding)).Bytes()), nil
}

// Opener returns a function that reports whether sum, with a blinding, opens total. The heavy work is done once, here.
// The sum is public, and its magnitudes must be below 2^(width-1).
//
// The caller must fix the sum's length and the width, and know that the true sum is in that range too.
func Opener(total Commitment, sum []int32, width int) (opens func(blinding Scalar) bool, err error) {
	if err := checkShape(len(sum), width); err != nil {
		return nil, err
	}
	if i := firstBeyond(sum, largestDigit(width)); i >= 0 {
		return nil, fmt.Errorf("value %d of the sum is %d, which is beyond a digit of %d bits", i+1, sum[i], width)
	}
	rest, err := total.point()
	if err != nil {
		return nil, err
	}
	var peak int64
	for _, v := range sum {
		peak = max(peak, int64(v), -int64(v))
	}
	p, err := combine(sum, peak, width)
	if err != nil {
		return nil, err
	}
	rest.Subtract(rest, p)
	return func(blinding Scalar) bool { return blind(blinding).Equal(rest) == 1 }, nil
}

// blind returns the blinding's term, in constant time.
func blind(blinding Scalar) *edwards25519.Point {
	return new(edwards25519.Point).ScalarBaseMult(&blinding.n)
}

func largestDigit(width int) int64 { return 1<<(width-1) - 1 }

func checkShape(count, width int) error {
	if width < minWidth || width > maxWidth {
		return fmt.Errorf("a digit has %d to %d bits, not %d", minWidth, maxWidth, width)
	}
	if count > MaxValues {
		return fmt.Errorf("a commitment holds at most %d values, not %d", MaxValues, count)
	}
	return nil
}

// firstBeyond returns the index of the first magnitude above most, or -1. Its one comparison does not tell the signs apart.
func firstBeyond(values []int32, most int64) int {
	for i, v := range values {
		if uint64(int64(v)+most) > uint64(2*most) {
			return i
		}
	}
	return -1
}
