package quantize

import (
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	// Every bound stays within these, so that its square is a normal float64.
	minBound = 0x1p-240
	maxBound = 0x1p240

	margin    = 4       // a bound is at least this many times the cohort's last peak
	peakCap   = 4       // a client reports at most this many bounds as its peak
	farPeak   = 1 << 24 // and this many in a frozen or rotated tensor
	slowDecay = 0.9     // so that a client that is sampled now and then still fits
	fastDecay = 0.5
	slack     = 256 // a bound that exceeds this many peaks decays fast

	maxHeadroom = 1024
	slowRise    = 2 // of the usual peak, in a round whose own is beyond the margin
)

// A Range is what earlier rounds have shown of one tensor's updates.
type Range struct {
	// Bound is a |weight * (local - global)| that a client can send at its full weight, in slots
	// of any width.
	Bound float64 `json:"bound"`
	// Usual is about the peak of a larger client in an ordinary round, or 0. Slots with bits to
	// spare take up to 1,024 times as much.
	Usual float64 `json:"usual,omitempty"`
	// Provisional is set while no client has changed the tensor: the numbers are then a guess.
	Provisional bool `json:"provisional,omitempty"`
	// Rotated is set in a compact run, once Bound is one on the rotated sum.
	Rotated bool `json:"rotated,omitempty"`
	// Period is the number of rounds between the last two wraps of a rotated sum, and Age the number
	// since its bound last wrapped, or was of use after that. Both are 0 once that is long ago.
	Period int `json:"period,omitempty"`
	Age    int `json:"age,omitempty"`
	// Quiet counts the latest rounds in which nobody changed the tensor, and Thaws the times that
	// somebody did while it was frozen. Both are for [Config.Freeze].
	Quiet int `json:"quiet,omitempty"`
	Thaws int `json:"thaws,omitempty"`
}

// bound returns the bound for slots that hold so many usual peaks.
func (r Range) bound(headroom float64) float64 {
	return max(r.Bound, min(headroom*r.Usual, maxBound))
}

// headroom returns that of the config's slots. A 16-bit float has 11 good bits at most, so a usual
// peak needs no more than those.
func (c Config) headroom() float64 {
	if c.Narrow {
		return min(float64(c.Limit)/(1<<11), maxHeadroom)
	}
	return headroom(c.Limit)
}

func isHalf(t tensor.Tensor) bool {
	_, ok := half.Of(t.DType)
	return ok
}

// headroom returns how many usual peaks a slot should hold. Both the number of clients and the
// size of a step grow as the limit falls, so the square keeps the error of the mean level.
func headroom(limit int32) float64 {
	spare := float64(limit) / (1 << 21)
	return min(spare*spare, maxHeadroom)
}

// Ranges holds the [Range] of each floating-point tensor, by name, and of any other that
// may freeze. It is nil before the first round, and survives encoding/json exactly.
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

// next returns the range for the round after one in which the clients' peaks had the given root
// sum of squares. It leaves the numbers of a provisional range to [Ranges.guess].
func (r Range) next(peak, clients float64) Range {
	usual := peak * min(1, 2/math.Sqrt(clients)) // twice the root mean square
	known := r.Bound != 0 && !r.Provisional
	switch {
	case peak == 0 && known:
		return r
	case peak == 0:
		return Range{Provisional: true}
	case !known:
		return Range{Bound: clampBound(margin * peak), Usual: usual}
	}
	next := Range{Bound: clampBound(max(margin*peak, slowDecay*r.Bound)), Usual: usual}
	if r.Bound > slack*peak {
		next.Bound = clampBound(fastDecay * r.Bound)
	}
	// Headroom over a large client that takes part now and then would cost the others their precision.
	if r.Usual != 0 && usual > margin*r.Usual {
		next.Usual = slowRise * r.Usual
	}
	return next
}

// guess gives each provisional range numbers somewhat above the median of the others. With no
// others, it allows a change of 1 at the cohort's whole weight, and expects one of 1/8 from an
// average client.
func (r Ranges) guess(weight float64, limit int32) {
	var bounds, usual []float64
	for _, each := range r {
		if !each.Provisional {
			bounds, usual = append(bounds, each.Bound), append(usual, each.Usual)
		}
	}
	clients := math.MaxInt32 / float64(limit) // in slots of 32 bits: narrow ones have no headroom
	guess := Range{Bound: clampBound(weight), Usual: weight / clients / 8, Provisional: true}
	if len(bounds) > 0 {
		guess.Bound, guess.Usual = clampBound(margin*median(bounds)), min(margin*median(usual), slices.Max(usual))
	}
	for name, each := range r {
		if each.Provisional {
			r[name] = guess
		}
	}
}

func median(xs []float64) float64 {
	slices.Sort(xs)
	return xs[(len(xs)-1)/2]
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
