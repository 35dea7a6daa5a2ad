package quantize

import "math"

// The rules for the bound of a rotated tensor, which is one on the sum.
const (
	sumMargin  = 3.5   // peaks of the last sum in a bound: about 16 deviations of a large tensor
	ownShare   = 0.5   // of the bound, that one client may fill
	sumDecay   = 0.8   // so that a cohort that is drawn now and then still fits
	maxSlack   = 4     // times what the last sum called for
	maxRise    = 4     // of a bound that most clients fit, so that a wild one does not drown the next round
	maxNoise   = 2     // times the signal
	deviations = 3     // in a peak, at the least
	slackShare = 0.125 // of the bound: a sum with a larger peak never drowns
)

// A cohort is what the slots before the residues say of a rotated tensor's clients.
type cohort struct {
	clients, limited float64
	fullWeight       float64
	weight           float64 // in this tensor
	peak             float64 // the root of the sum of their squared peaks, each at its full weight
}

// An outcome is what became of a rotated tensor.
type outcome struct {
	wrapped, drowned bool
	bound            float64 // for the next round
}

// next returns the bound after a sum with the given peak. It holds the clients' own peaks too, or
// changes that cancel would have them all limited.
func (c cohort) next(bound, peak float64) float64 {
	if c.limited > 0 && c.weight > 0 { // as if nobody had been limited, or had left the tensor out
		peak = max(peak, min(peak*c.fullWeight/c.weight, math.Sqrt(c.clients)*c.peak))
	}
	wanted := sumMargin * max(peak, c.peak)
	if 2*c.limited <= c.clients {
		wanted = min(wanted, maxRise*bound)
	}
	return max(wanted, min(sumDecay*bound, maxSlack*wanted))
}

// ample returns a bound that holds the sum of these changes, even if they all point one way.
func (c cohort) ample() float64 { return sumMargin * c.peak * max(1, math.Sqrt(c.clients)/2) }

func (c cohort) afterWrap(bound float64) float64 { return max(c.ample(), 2*bound) }

func (c cohort) afterDrowning(bound float64) float64 { return min(c.ample(), bound/maxSlack) }

// drowns reports whether a sum with the given root mean square is mostly rounding noise. A value
// that is rounded at random gains a variance of step²/6, or |value| * step if it is small.
func (c cohort) drowns(rms, step float64) bool {
	usual := c.peak / deviations // in a sum of unrelated changes
	noise := step * min(c.clients*step/6, math.Sqrt(2/math.Pi*c.clients)*usual)
	return noise > maxNoise*maxNoise*max(usual*usual, float64(rms*rms)-float64(noise))
}

// noteRotated reports the rotated tensors and sets their ranges. It also gives one to each tensor that
// could have been rotated, had its sum been known.
func (l *Layout) noteRotated(m *Mean, outcomes []outcome) {
	for i, o := range outcomes {
		e := &l.entries[i]
		if e.kind != rotated && l.compact != nil && e.value.digits > 0 && Rotates(e.global) {
			values, release := borrow(e.global.Len())
			_, peak := l.rotate(values, i, m.Tensors[i])
			release()
			o.bound = sumMargin * m.Weight * peak
		}
		if o.bound > 0 {
			m.setRange(e.global.Name, Range{Bound: clampBound(o.bound), Rotated: true})
		}
		if o.wrapped {
			m.Wrapped = append(m.Wrapped, e.global.Name)
		}
		if o.drowned {
			m.Drowned = append(m.Drowned, e.global.Name)
		}
	}
}
