package quantize

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/keystream"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Under this limit, values in one slot are rounded stochastically, so that small changes survive
// on average.
const stochasticBelow = 1 << 16

// leastWeight is at least 512 steps of a weight's window.
const leastWeight = 0x1p-110

// Encode appends u's vector to dst: [Layout.Len] integers, none beyond ±[Layout.Limit]. It
// refuses what [Update.Check] refuses, more than [Layout.MaxMetrics] metrics, and an update that
// leaves an integer tensor out without [Layout.Prepare]. Apart from that, it takes no branch on
// the update's values.
func (l *Layout) Encode(dst []int32, u Update) ([]int32, error) {
	if l.Width() != 0 {
		return dst, errResidues
	}
	out := slices.Grow(dst, l.length)[:len(dst)+l.length]
	if err := l.encode(out[len(dst):], u, nil); err != nil {
		return dst, err
	}
	return out, nil
}

// encode fills in all but the values of rotated tensors. It leaves each of those to pack, which
// returns its peak.
func (l *Layout) encode(vector []int32, u Update, pack func(i int, local tensor.Tensor) float64) error {
	model := l.model()
	local, err := u.match(model, l.metrics.most)
	if err != nil {
		return err
	}
	noted := u.Metrics[l.unshared(local)] == 1
	for _, i := range l.exact() {
		if local[i].Absent() && !noted {
			return fmt.Errorf("the model's tensor %q is missing, and this server needs every client's integer tensors", model[i].Name)
		}
	}
	peak, err := peaks(local, model, l.spans, func(i int) bool { return l.entries[i].single() })
	if err != nil {
		return err
	}
	eachSpan(l.rotated, forwards, func(_ int, s span) { peak[s.tensor] = pack(s.tensor, local[s.tensor]) })
	if i := slices.IndexFunc(peak, func(p float64) bool { return !finite(p) }); i >= 0 {
		return diverged(model[i])
	}

	weights := l.encodeWeights(vector, u.Weight, local, peak)
	for i, weight := range weights {
		if u.Guard != nil && weight < leastWeight && !local[i].Absent() {
			return fmt.Errorf("the change to tensor %q is so far beyond its bound that it would not count in the sum", model[i].Name)
		}
	}
	l.metrics.encode(vector, u)
	// Backwards: the search for peaks left the model's end in the cache, and whoever masks the
	// vector will want its start there.
	eachSpan(l.spans, backwards, func(i int, s span) {
		e := &l.entries[s.tensor]
		if local[s.tensor].Absent() || e.value.digits == 0 {
			clear(e.slots(vector, s))
			return
		}
		r := rounding{scale: weights[s.tensor] * e.value.scale}
		if l.limit < stochasticBelow && e.value.digits == 1 {
			if u.Guard != nil {
				e.roundSecretly(e.slots(vector, s), s.of(local[s.tensor]), s.of(e.global), r.scale, keystream.New(u.Guard, i))
				return
			}
			r.stochastic, r.counter = true, uint32(rand.NewPCG(u.Seed, uint64(i)).Uint64())
		}
		e.encodeValues(e.slots(vector, s), s.of(local[s.tensor]), s.of(e.global), r)
	})
	return nil
}

// encodeWeights writes the client's weight, whether it is limited, and each tensor's weight and
// peak. It returns the weight at which each tensor's values are to be sent.
func (l *Layout) encodeWeights(vector []int32, weight float64, local []tensor.Tensor, peak []float64) []float64 {
	weights := make([]float64, len(l.entries))
	var limited uint64
	for i := range l.entries {
		e := &l.entries[i]
		weights[i] = weight
		if !e.weighted() {
			continue
		}
		if local[i].Absent() {
			clear(vector[e.weightAt:e.valueAt])
			continue
		}
		weights[i] = l.weightIn(e, weight, peak[i])
		limited |= math.Float64bits(weights[i]-weight) >> 63
		l.weight.put(vector[e.weightAt:], weights[i])
		if e.peak.digits > 0 {
			e.putPeak(vector, weight*peak[i])
		}
	}
	l.weight.put(vector, weight)
	vector[l.limited] = int32(limited)
	return weights
}

// weightIn returns a client's weight in one tensor. It is rounded down to a number that the window
// holds, so the server divides by the very weight that was used.
func (l *Layout) weightIn(e *entry, weight, peak float64) float64 {
	most, step := e.bound, l.weight.step()
	switch e.kind {
	case frozen:
		most = math.Inf(1)
	case rotated:
		most /= float64(l.compact.Crowd)
	}
	return float64(math.Floor(lowered(weight, most/peak)/step) * step)
}

// lowered returns weight if it is at most fits, and otherwise the first 8 bits of fits. The server
// may see how much weight one client gave up, and more bits would spell out that client's exact
// weight and largest change.
func lowered(weight, fits float64) float64 {
	const dropped = 1<<45 - 1
	over := uint64(int64(math.Float64bits(fits-weight)) >> 63)
	return math.Float64frombits(math.Float64bits(weight)&^over | math.Float64bits(fits)&^dropped&over)
}

// putPeak writes the square of peak. It rounds up, even where the square underflows, so that a sum
// of zero means that nobody changed the tensor.
func (e *entry) putPeak(vector []int32, peak float64) {
	unit, most := e.peakUnit()
	p, step := min(peak/unit, most), e.peak.step()
	e.peak.put(vector[e.peakAt:], math.Ceil(max(p*p, min(p, step))/step)*step)
}

// single reports whether the tensor takes the float32 kernels.
func (e *entry) single() bool { return e.global.DType == tensor.Float32 && e.value.digits <= 1 }

func (e *entry) encodeValues(dst []int32, local, global tensor.Tensor, r rounding) {
	if e.single() {
		encode32(dst, local.Data, global.Data, r)
		return
	}
	var buf [batch]float64
	digits, radix := e.value.digits, e.value.radix()
	for from := 0; from < global.Len(); from += batch {
		changes := readChanges(buf[:], local, global, from)
		if !r.stochastic {
			splitAll(dst[from*digits:], changes, digits, r.scale, radix)
			continue
		}
		for i, d := range changes {
			dst[from+i] = r.round(d, from+i)
		}
	}
}
