package privacy

import (
	"cmp"
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A Mean is the outcome of a private sum. All of it follows from the noised sum, so it may be shown.
type Mean struct {
	// Tensors is the model after the clients' mean change or, by example, one step against the
	// mean gradient. Those that are not floating-point stay as they were. An evaluation has none.
	Tensors []tensor.Tensor
	// Metrics has the mean of each declared metric, by client or by example. Those in Omitted are
	// missing, since too few had a value for it to stand out from the noise.
	Metrics map[string]float64
	Omitted []string
	// Clip is the norm that was used, and Norm is for the next [Sum].
	Clip float64
	Norm Norm
	// Deviation is that of the noise in each value of Tensors.
	Deviation float64
	// Warning says what is plainly wrong with the budget, if the sum shows anything.
	Warning string
}

// Decode returns the mean of so many survivors' vectors, given their sum.
func (l *Layout) Decode(sum []int32, survivors int) (Mean, error) {
	if err := l.checkSum(len(sum), survivors); err != nil {
		return Mean{}, err
	}
	return l.DecodeFrom(func(dst []int32, from int) error { copy(dst, sum[from:]); return nil }, survivors)
}

// DecodeFrom is [Layout.Decode] for a sum that is too long to hold. It calls read for one piece after
// another, which must set dst to the integers from the given index on.
func (l *Layout) DecodeFrom(read func(dst []int32, from int) error, survivors int) (Mean, error) {
	if err := l.checkSum(l.length, survivors); err != nil {
		return Mean{}, err
	}
	sum := &window{read: read, length: l.length}
	at := sum.at
	if l.Rotated() {
		restored := l.restore(at)
		at = func(i int) float64 { return restored[i] }
	}
	m := Mean{Norm: l.norm, Metrics: map[string]float64{}}
	units, noise := l.plan.contributors(survivors), l.deviation(float64(survivors))
	if !l.evaluate {
		step := l.stride() / l.change / units
		m.Tensors, m.Clip, m.Deviation = l.move(at, step), l.Clip(), noise*math.Abs(step)
	}
	rest := l.values
	if l.adapts() {
		perStep := quantiles[l.plan.Unit] / (l.vote * units)
		m.Norm, rest = l.norm.next(-at(rest)*perStep, noise*perStep), rest+1
	}
	for i, name := range l.metrics {
		high, low, r := at(rest+2*i), at(rest+2*i+1), l.plan.Metrics[name]
		if high+low < 4*noise { // nearly three deviations of the pair's own noise
			m.Omitted = append(m.Omitted, name)
			continue
		}
		m.Metrics[name] = r.Low + float64((r.High-r.Low)*min(max(high/(high+low), 0), 1))
	}
	if sum.err != nil {
		return Mean{}, sum.err
	}
	if l.plan.Unit == Example && !l.evaluate && float64(sum.peak) > float64(mostOf(units)*l.spread()*l.steps)+float64(sumReach*noise) {
		m.Warning = fmt.Sprintf("the sites have more examples than the %d that were declared, so steps are too long. Beyond %d times that, sums wrap around: declare the true total",
			l.plan.Examples, headroom)
	}
	return m, nil
}

func (l *Layout) checkSum(length, survivors int) error {
	if length != l.length || survivors < l.slots.MinSurvivors {
		return fmt.Errorf("the sum has %d integers of %d survivors, and the layout has %d of at least %d", length, survivors, l.length, l.slots.MinSurvivors)
	}
	return nil
}

// stride returns how far the model moves along a mean of one norm.
//
// A norm that follows the gradients must not scale the step too. Noise makes gradients longer, and
// they would call for more noise, until nothing was left of the model.
func (l *Layout) stride() float64 {
	if l.plan.Unit == Client {
		return l.Clip()
	}
	return -l.plan.LearningRate * cmp.Or(l.plan.Clip, 1)
}

// move returns the model plus sum times step. A value stays finite, or as it was if it is not. Noise
// could take a variance below zero, and the model's output to NaN, so one falls by half at most.
func (l *Layout) move(sum func(i int) float64, step float64) []tensor.Tensor {
	moved, variance := make([]tensor.Tensor, len(l.model)), variances(l.model)
	for i, t := range l.model {
		moved[i] = t.Clone()
	}
	var buf [batch]float64
	l.eachBatch(func(i, from, at int) {
		values, most := buf[:moved[i].ReadFloats(buf[:], from)], moved[i].DType.Largest()
		for j, before := range values {
			least := -most
			if variance[i] {
				least = max(before/2, 0)
			}
			if finite(before) {
				values[j] = min(max(before+float64(sum(at+j)*step), least), most)
			}
		}
		if f, ok := half.Of(moved[i].DType); ok {
			f.Write(moved[i].Data, moved[i].Data, values, from, l.dither)
		} else {
			moved[i].WriteFloats(values, from)
		}
	})
	return moved
}
