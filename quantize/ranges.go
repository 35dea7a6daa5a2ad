package quantize

import (
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	// Every bound stays within these, so that its square is a normal float64.
	minBound = 0x1p-240
	maxBound = 0x1p240

	headroom  = 4   // a bound is this many times the cohort's last peak
	peakCap   = 4   // a client reports at most this many bounds as its peak
	slowDecay = 0.9 // so that a client that is sampled now and then still fits
	fastDecay = 0.5
	slack     = 256 // a bound that exceeds this many peaks decays fast
)

// A Range is what earlier rounds have shown of one tensor's updates.
type Range struct {
	// Bound is the largest |weight * (local - global)| that a client can send at its full weight.
	Bound float64 `json:"bound"`
	// Provisional is set while no client has changed the tensor: Bound is then a guess.
	Provisional bool `json:"provisional,omitempty"`
}

// Ranges holds the [Range] of each floating-point tensor, by name. It is nil before the first
// round, and survives encoding/json exactly.
type Ranges map[string]Range

// Covers reports whether r has a range for each of model's tensors that needs one. A tensor
// without one takes several slots a value.
func (r Ranges) Covers(model []tensor.Tensor) bool {
	for _, t := range model {
		if _, ok := r[t.Name]; needsRange(t) && !ok {
			return false
		}
	}
	return true
}

func needsRange(t tensor.Tensor) bool { return t.DType.IsFloat() && t.Len() > 0 }

// nextRange returns the range for the round after one in which the clients' peaks had the given
// root sum of squares. It leaves the bound of a provisional range to [Ranges.guess].
func nextRange(k kind, bound, peak float64) Range {
	switch {
	case peak == 0 && k == measured:
		return Range{Bound: bound}
	case peak == 0:
		return Range{Provisional: true}
	case k != measured:
		return Range{Bound: clampBound(headroom * peak)}
	case bound > slack*peak:
		return Range{Bound: clampBound(fastDecay * bound)}
	}
	return Range{Bound: clampBound(max(headroom*peak, slowDecay*bound))}
}

// guess gives each provisional range a bound somewhat above the median of the others. With no
// others, it allows a change of 1 at the cohort's whole weight.
func (r Ranges) guess(weight float64) {
	var known []float64
	for _, each := range r {
		if !each.Provisional {
			known = append(known, each.Bound)
		}
	}
	bound := weight
	if len(known) > 0 {
		slices.Sort(known)
		bound = headroom * known[(len(known)-1)/2]
	}
	for name, each := range r {
		if each.Provisional {
			r[name] = Range{Bound: clampBound(bound), Provisional: true}
		}
	}
}

// firstBound returns the bound of a window of the given bits for a tensor without a range. The
// window reaches about as far above the tensor's magnitude as below, and is a power of two.
func firstBound(magnitude float64, bits int) float64 {
	if magnitude == 0 {
		magnitude = 0.5
	}
	_, exp := math.Frexp(max(magnitude, 0x1p-24))
	return clampBound(math.Ldexp(1, exp+bits/2+2))
}

// magnitude returns the largest finite |value| in t.
func magnitude(t tensor.Tensor) float64 {
	var buf [batch]float64
	var largest float64
	for from := 0; from < t.Len(); from += batch {
		for _, x := range buf[:t.ReadFloats(buf[:], from)] {
			if x = math.Abs(x); x > largest && x <= math.MaxFloat64 {
				largest = x
			}
		}
	}
	return largest
}

func clampBound(bound float64) float64 { return min(max(bound, minBound), maxBound) }

func validBound(bound float64) bool { return bound >= minBound && bound <= maxBound }
