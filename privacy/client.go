package privacy

import (
	"errors"
	"fmt"
	"math"
	"math/bits"

	"github.com/nfsa-fl/nfsa/tensor"
)

// maxChange keeps a sum of squares finite.
const maxChange = 0x1p480

// FromClient clips the change from the layout's model to trained, for the unit [Client]. A tensor
// that is left out has not changed, and an evaluation ignores them all. A metric that is missing or
// NaN has no value.
//
// With an error comes the zero contribution. Send that: the error depends on the site's data, so it
// is for the site's own log, and the server must not learn of it.
func (l *Layout) FromClient(trained []tensor.Tensor, metrics map[string]float64) (Contribution, error) {
	if l.plan.Unit != Client {
		return Contribution{}, errors.New("the sum is by example, and needs clipped gradients")
	}
	if l.evaluate {
		trained = nil
	}
	local, err := tensor.MatchSome(trained, l.model)
	if err != nil {
		return Contribution{}, err
	}
	var squares float64
	l.eachChange(local, func(_ int, changes []float64) { squares += sumOfSquares(changes) })
	if !finite(squares) {
		return Contribution{}, errors.New("the trained model holds a NaN or Inf: training has probably diverged")
	}

	d, norm := l.newDraft(), math.Sqrt(squares)
	scale := l.change / max(norm, l.Clip())
	l.eachChange(local, func(at int, changes []float64) { d.put(at, changes, scale) })
	c := l.contribute(d, l.voteOn(norm), func(name string) []float64 {
		if value, ok := metrics[name]; ok {
			return []float64{value}
		}
		return nil
	})
	if err := l.checkNorm(d.vector); err != nil {
		return Contribution{}, err
	}
	return c, nil
}

// eachChange passes local less the model to do, a batch at a time, with its place in the vector.
// Where the model is not finite there is no change.
func (l *Layout) eachChange(local []tensor.Tensor, do func(at int, changes []float64)) {
	var after, before [batch]float64
	l.eachBatch(func(i, from, at int) {
		changes := after[:local[i].ReadFloats(after[:], from)]
		l.model[i].ReadFloats(before[:], from)
		for j := range changes {
			if changes[j] -= before[j]; !finite(before[j]) {
				changes[j] = 0
			}
		}
		for j := 0; local[i].DType == tensor.Float64 && j < len(changes); j++ {
			changes[j] = min(max(changes[j], -maxChange), maxChange) + 0*changes[j] // an Inf stays no number
		}
		do(at, changes)
	})
}

// eachBatch calls do for each batch of the floating-point tensors, with the tensor's index, and the
// batch's place in it and in the vector.
func (l *Layout) eachBatch(do func(tensor, from, at int)) {
	at := 0
	for i, t := range l.model {
		if !t.DType.IsFloat() {
			continue
		}
		values := t.Len()
		for from := 0; from < values; from += batch {
			do(i, from, at+from)
		}
		at += values
	}
}

func sumOfSquares(values []float64) (sum float64) {
	for _, x := range values {
		sum += x * x
	}
	return sum
}

// checkNorm holds the integers themselves against the sensitivity, so that the guarantee does not
// rest on floating point.
func (l *Layout) checkNorm(vector []int32) error {
	if l.excess(vector) < 0 {
		return fmt.Errorf("the rounded contribution is longer than the %.0f steps that its noise covers", l.sensitivity)
	}
	return nil
}

// excess is negative if vector is longer than the sensitivity. It counts in 128 bits: after a rotation,
// the sensitivity may be many times a slot.
func (l *Layout) excess(vector []int32) int64 {
	square := l.sensitivity * l.sensitivity
	high, low := uint64(square/0x1p64), uint64(math.Mod(square, 0x1p64))
	for _, v := range vector {
		var borrow uint64
		low, borrow = bits.Sub64(low, uint64(int64(v)*int64(v)), 0)
		high -= borrow
	}
	return int64(high)
}
