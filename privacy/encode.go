package privacy

import (
	"errors"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/privacy/internal/gaussian"
)

const batch = 512 // values converted to float64 at a time

// A Contribution is a site's vector before its noise, from [Layout.FromClient] or
// [Layout.FromExamples]. The zero value is the zero contribution, which a site sends if it has
// nothing else.
type Contribution struct {
	layout *Layout
	// vector is a function so that no formatting verb or logger can print it.
	vector func() []int32
}

// Encode appends c with this site's share of the noise to dst: [Layout.Len] integers, none beyond
// the slots' capacity. Every call draws new noise, and costs a [Layout.Charge].
func (l *Layout) Encode(dst []int32, c Contribution) ([]int32, error) {
	fill, err := l.Encoder(c)
	if err != nil {
		return dst, err
	}
	out := slices.Grow(dst, l.length)[:len(dst)+l.length]
	fill(out[len(dst):], 0)
	return out, nil
}

// Encoder is [Layout.Encode] for a vector that is too long to hold twice. It returns a function that
// sets dst to the integers from the given index on, with new noise. One charge covers each index once.
func (l *Layout) Encoder(c Contribution) (fill func(dst []int32, from int), err error) {
	if c.layout != nil && c.layout != l {
		return nil, errors.New("the contribution is for another sum")
	}
	noise := gaussian.New(l.sigma)
	return func(dst []int32, from int) {
		if clear(dst); c.layout != nil {
			copy(dst, c.vector()[from:])
		}
		noise.Add(dst)
	}, nil
}

// A draft is a vector on its way to integers. One that is to be rotated waits in exact.
type draft struct {
	*Layout
	vector []int32
	exact  []float64
}

func (l *Layout) newDraft() draft {
	d := draft{Layout: l, vector: make([]int32, l.length)}
	if l.Rotated() {
		d.exact = make([]float64, l.length)
	}
	return d
}

// put writes values times scale, starting at the place at.
func (d draft) put(at int, values []float64, scale float64) {
	for i, x := range values {
		if d.exact != nil {
			d.exact[at+i] = x * scale
		} else {
			d.vector[at+i] = d.round(x * scale)
		}
	}
}

// contribute ends a vector with the sum of the votes on the norm, and with the metrics.
//
// A value that lies u of the way through its range counts as the pair (u, 1 - u), whose norm is at
// most 1. The pairs' sum then gives the mean, over a number of values that nobody has to know.
func (l *Layout) contribute(d draft, votes float64, valuesOf func(metric string) []float64) Contribution {
	var rest []float64
	if l.adapts() {
		rest = append(rest, votes*l.vote)
	}
	for _, name := range l.metrics {
		var high, low float64
		r := l.plan.Metrics[name]
		for _, value := range valuesOf(name) {
			if !math.IsNaN(value) {
				u := (min(max(value, r.Low), r.High) - r.Low) / (r.High - r.Low)
				high, low = high+u, low+1-u
			}
		}
		rest = append(rest, high*l.metric, low*l.metric)
	}
	if d.put(l.values, rest, 1); l.Rotated() {
		l.roundRotated(d.vector, d.exact)
	}
	vector := d.vector
	return Contribution{l, func() []int32 { return vector }}
}

// round clamps x and takes the nearest integer, which the sum leaves in the low bits of its
// mantissa. Clamping brings no two vectors further apart.
func (l *Layout) round(x float64) int32 {
	return int32(math.Float64bits(min(max(x, -l.clamp), l.clamp) + 0x1.8p52))
}

// voteOn returns -1 for a norm beyond the clip. For any other it returns what makes the votes cancel
// when the clip is at its quantile, so that a wrong total of examples cannot lead the clip astray.
func (l *Layout) voteOn(norm float64) float64 {
	half := 0.5 / quantiles[l.plan.Unit]
	return math.Copysign(half, l.Clip()-norm) + half - 1
}
