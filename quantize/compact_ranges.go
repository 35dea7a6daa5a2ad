package quantize

import (
	"cmp"
	"math"
)

// The rules for the bound of a rotated tensor, which is one on the sum.
const (
	spare    = 1.2 // of a client's share, over the last sum's peak
	sumDecay = 0.8 // so that a cohort that is drawn now and then still fits
	maxSlack = 4   // times what the last sum called for
	maxRise  = 4   // of a bound that most clients fit, so that a wild one does not drown the next round

	// A bound is kept up for sums that wrap again within this many rounds.
	maxPeriod = 32

	slackShare = 0.125 // of the bound: a sum with a larger peak stands out from its rounding
	deviations = 3     // in a peak, at the least
	// Rounding noise of so many times the signal makes a tensor coarse, or drowns it. Noise has no
	// bias, and a skip has. So it takes a fall of fifty times or more to drown.
	coarseNoise, maxNoise = 2, 6
)

// margin returns the peaks of the last sum in a bound.
func (c *Compact) margin() float64 { return spare * float64(c.Crowd) }

// A cohort is what the slots before the residues say of a rotated tensor's clients.
type cohort struct {
	clients, limited float64
	fullWeight       float64
	weight           float64 // in this tensor
	peak             float64 // the root of the sum of their squared peaks, each at its full weight
}

// An outcome is what became of a rotated tensor.
type outcome struct {
	wrapped, drowned, coarse bool
	needed                   bool    // the sum called for half of its bound or more
	bound                    float64 // for the next round
}

// after returns the range that follows r. Where large rounds come back, as when the learning rate
// restarts, a bound that fell in between would lose every one of them. So after two wraps it stays up
// for twice the time between them, and as long again each time that it is needed.
func (r Range) after(o outcome) Range {
	next := Range{Bound: clampBound(o.bound), Rotated: true, Period: r.Period, Age: r.Age + 1}
	switch {
	case o.wrapped:
		next.Period, next.Age = r.Age, 1
	case o.drowned, r.Age == 0, r.Age >= cmp.Or(2*r.Period, maxPeriod):
		next.Period, next.Age = 0, 0
	case r.Period > 0:
		if next.Bound = max(next.Bound, r.Bound); o.needed {
			next.Age = 1
		}
	}
	return next
}

// judge returns the outcome of a sum that has not wrapped, given its values in steps. A bound that
// is held for larger rounds gives way later.
func (c *Compact) judge(sum []float32, bound float64, held bool, of cohort) outcome {
	step := bound / c.capacity()
	peak, noise := float64(math.Float32frombits(largest(sum)))*step, 0.0
	if of.weight > 0 && peak < slackShare*bound {
		noise = of.noise(rootMeanSquare(sum)*step, step)
	}
	if noise > maxNoise && !held || noise > 2*maxNoise {
		return outcome{drowned: true, bound: min(c.ample(of), bound/maxSlack)}
	}
	if of.limited > 0 && of.weight > 0 { // as if nobody had been limited
		peak = max(peak, min(peak*of.fullWeight/of.weight, math.Sqrt(of.clients)*of.peak))
	}
	// The clients' own peaks count too, or changes that cancel would have them all limited.
	wanted := c.margin() * max(peak, of.peak)
	if 2*of.limited <= of.clients {
		wanted = min(wanted, maxRise*bound)
	}
	decay := sumDecay
	if noise > 1 {
		decay = fastDecay
	}
	return outcome{coarse: noise > coarseNoise, needed: 2*wanted >= bound, bound: max(wanted, min(decay*bound, maxSlack*wanted))}
}

// ample returns a bound that holds the sum of a cohort's changes, even if they all point one way.
func (c *Compact) ample(of cohort) float64 {
	return of.peak * max(c.margin(), spare*math.Sqrt(of.clients))
}

// noise returns at most how many times the rounding noise exceeds the signal, in a sum with the given
// root mean square. A value that is rounded at random gains a variance of step²/6, or |value| * step
// if it is small.
func (c cohort) noise(rms, step float64) float64 {
	usual := c.peak / deviations // in a sum of unrelated changes
	variance := float64(step * min(c.clients*step/6, math.Sqrt(2/math.Pi*c.clients)*usual))
	signal := usual * usual
	if rms > step/2 { // or the sum is a few stray steps, whose number says nothing
		signal = max(signal, float64(rms*rms)-variance)
	}
	return math.Sqrt(variance / signal)
}

func rootMeanSquare(xs []float32) float64 {
	var squares int64
	for _, x := range xs {
		squares += int64(x) * int64(x)
	}
	return math.Sqrt(float64(squares) / float64(len(xs)))
}

// noteRotated reports the rotated tensors and sets their ranges. It also gives one to each tensor that
// could have been rotated, had its sum been known.
func (l *Layout) noteRotated(m *Mean, outcomes []outcome) {
	for i, o := range outcomes {
		e := &l.entries[i]
		if e.rotates && e.value.digits > 0 {
			values, release := buffers.Borrow(e.global.Len())
			_, peak := l.rotate(values, i, m.Tensors[i])
			release()
			o.bound = l.compact.margin() * m.Weight * peak
		}
		if o.bound > 0 {
			m.setRange(e.global.Name, e.known.after(o))
		}
		if o.wrapped {
			m.Wrapped = append(m.Wrapped, e.global.Name)
		}
		if o.coarse {
			m.Coarse = append(m.Coarse, e.global.Name)
		}
		if o.drowned {
			m.Drowned = append(m.Drowned, e.global.Name)
		}
	}
}
