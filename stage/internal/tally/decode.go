package tally

import (
	"fmt"
	"math"
	"math/big"
	"slices"

	"github.com/nfsa-fl/nfsa/tensor"
)

// Decode returns the total of the replies, given the sum of their vectors.
//
// A tensor that [ShapesOf] saw as integers or bools is int64 or uint64, unless a total in it is not
// whole. Any other is float64, rounded once. A total that its type cannot hold is an error.
func (l *Layout) Decode(sum []int32) ([]tensor.Tensor, error) {
	if len(sum) != l.Len() {
		return nil, fmt.Errorf("the sum has %d integers, and the layout has %d", len(sum), l.Len())
	}
	tensors := make([]tensor.Tensor, len(l.fields))
	for i, f := range l.fields {
		totals, whole := make([]*big.Int, f.size), !f.dtype.IsFloat()
		for j := range totals {
			totals[j], sum = l.join(sum[:l.digits]), sum[l.digits:]
			whole = whole && (totals[j].Sign() == 0 || totals[j].TrailingZeroBits() >= point)
		}
		convert := f.asFloats
		if whole {
			convert = f.asIntegers
		}
		var err error
		if tensors[i], err = convert(totals); err != nil {
			return nil, err
		}
	}
	return tensors, nil
}

// join returns the number of steps that the sums of digits stand for.
func (l *Layout) join(digits []int32) *big.Int {
	total, digit := new(big.Int), new(big.Int)
	for _, d := range slices.Backward(digits) {
		total.Add(total.Lsh(total, uint(l.width)), digit.SetInt64(int64(d)))
	}
	// Take the residue that is nearest to zero.
	size := uint(l.width * l.digits)
	wraps := digit.Rsh(total, size-1)
	wraps.Rsh(wraps.Add(wraps, big.NewInt(1)), 1)
	return total.Sub(total, wraps.Lsh(wraps, size))
}

func (f field) asFloats(totals []*big.Int) (tensor.Tensor, error) {
	values := make([]float64, len(totals))
	for i, total := range totals {
		exact := new(big.Float).SetInt(total)
		if values[i], _ = exact.SetMantExp(exact, -point).Float64(); math.IsInf(values[i], 0) {
			return tensor.Tensor{}, fmt.Errorf("the sum of %q is beyond the range of float64: scale the values down", f.Name)
		}
	}
	return tensor.New(f.Name, slices.Clone(f.Shape), values), nil
}

func (f field) asIntegers(totals []*big.Int) (tensor.Tensor, error) {
	values, signed, unsigned := make([]uint64, len(totals)), true, true
	for i, total := range totals {
		total.Rsh(total, point)
		signed, unsigned = signed && total.IsInt64(), unsigned && total.IsUint64()
		if values[i] = total.Uint64(); total.Sign() < 0 {
			values[i] = uint64(total.Int64())
		}
	}
	t := tensor.New(f.Name, slices.Clone(f.Shape), values)
	switch {
	case !signed && !unsigned:
		return tensor.Tensor{}, fmt.Errorf("the sum of %q fits neither int64 nor uint64: sum it as floats", f.Name)
	case !unsigned || signed && f.dtype != tensor.Uint64:
		t.DType = tensor.Int64
	}
	return t, nil
}
