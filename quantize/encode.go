package quantize

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/keystream"
	"github.com/nfsa-fl/nfsa/internal/pool"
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
	fill, err := l.Encoder(u)
	if err != nil {
		return dst, err
	}
	out := slices.Grow(dst, l.length)[:len(dst)+l.length]
	fill(out[len(dst):], 0)
	return out, nil
}

// Encoder is [Layout.Encode] for a vector that is too long to hold. It checks all of u, and returns a
// function that sets dst to the integers from the given index on. u's tensors must not change while
// that is in use.
func (l *Layout) Encoder(u Update) (fill func(dst []int32, from int), err error) {
	if l.Width() != 0 {
		return nil, errResidues
	}
	v, err := l.newVector(u, nil)
	if err != nil {
		return nil, err
	}
	return v.fill, nil
}

// A vector is an update that has been checked and weighed, and whose values are yet to be rounded.
type vector struct {
	*Layout
	Update
	local   []tensor.Tensor
	weights []float64
	summary []int32
	shared  []int // see Layout.sharedNoise
}

// newVector leaves the values of each rotated tensor to pack, which returns its peak.
func (l *Layout) newVector(u Update, pack func(i int, local tensor.Tensor) float64) (*vector, error) {
	model := l.model()
	local, err := u.match(model, l.metrics.most)
	if err != nil {
		return nil, err
	}
	noted := u.Metrics[l.unshared(local)] == 1
	for _, i := range l.exact() {
		if local[i].Absent() && !noted {
			return nil, fmt.Errorf("the model's tensor %q is missing, and this server needs every client's integer tensors", model[i].Name)
		}
	}
	peak, err := peaks(local, model, l.spans, func(i int) bool { return l.entries[i].value.digits <= 1 })
	if err != nil {
		return nil, err
	}
	eachSpan(l.rotated, forwards, func(_ int, s span) { peak[s.tensor] = pack(s.tensor, local[s.tensor]) })
	if i := slices.IndexFunc(peak, func(p float64) bool { return !finite(p) }); i >= 0 {
		return nil, diverged(model[i])
	}

	v := &vector{Layout: l, Update: u, local: local, summary: make([]int32, l.summarySize)}
	if l.survey {
		l.encodeSurvey(v.summary, u.Weight, peak)
		return v, nil
	}
	v.weights = l.encodeWeights(v.summary, u.Weight, local, peak)
	for i, weight := range v.weights {
		if u.Guard != nil && weight < leastWeight && !local[i].Absent() {
			return nil, fmt.Errorf("the change to tensor %q is so far beyond its bound that it would not count in the sum", model[i].Name)
		}
	}
	l.metrics.encode(v.summary, u)
	if l.limit < stochasticBelow {
		v.shared = l.sharedNoise(local)
	}
	return v, nil
}

// fill sets dst to the slots from the given one on, but for the residues of rotated tensors.
func (v *vector) fill(dst []int32, from int) {
	to := from + len(dst)
	for p := range v.summaryIn(from, to) {
		copyOverlap(dst, from, v.summary[p.from:p.to], p.at)
	}
	first, spans := v.spansIn(from, to)
	// Backwards: the search for peaks left the model's end in the cache, and whoever masks the
	// vector will want its start there.
	eachSpan(spans, backwards, func(i int, s span) {
		start, end := v.slotsOf(s)
		if start >= from && end <= to {
			v.fillSpan(dst[start-from:end-from], first+i)
			return
		}
		whole, release := straddlers.Borrow(end - start)
		defer release()
		v.fillSpan(whole, first+i)
		copyOverlap(dst, from, whole, start)
	})
}

var straddlers pool.Pool[int32]

// fillSpan sets dst to the slots of the layout's i-th span.
func (v *vector) fillSpan(dst []int32, i int) {
	s := v.spans[i]
	e, local := &v.entries[s.tensor], v.local[s.tensor]
	if local.Absent() || e.value.digits == 0 {
		clear(dst)
		return
	}
	r := rounding{scale: v.weights[s.tensor] * e.value.scale}
	if v.limit < stochasticBelow && e.value.digits == 1 {
		if i -= v.shared[s.tensor]; v.Guard != nil {
			e.roundSecretly(dst, s.of(local), s.of(e.global), r.scale, keystream.New(v.Guard, i))
			return
		}
		r.stochastic, r.counter = true, uint32(rand.NewPCG(v.Seed, uint64(i)).Uint64())
	}
	e.encodeValues(dst, s.of(local), s.of(e.global), r)
}

// encodeWeights writes the client's weight, whether it is limited, and each tensor's weight and
// peak. It returns the weight at which each tensor's values are to be sent.
func (l *Layout) encodeWeights(summary []int32, weight float64, local []tensor.Tensor, peak []float64) []float64 {
	weights := make([]float64, len(l.entries))
	var limited uint64
	for i := range l.entries {
		e := &l.entries[i]
		weights[i] = weight
		if !e.weighted() || local[i].Absent() {
			continue
		}
		weights[i] = l.weightIn(e, weight, peak[i])
		limited |= math.Float64bits(weights[i]-weight) >> 63
		l.weight.put(summary[e.weightAt:], weights[i])
		if e.peak.digits > 0 {
			e.putPeak(summary, weight*peak[i])
		}
	}
	l.weight.put(summary, weight)
	summary[l.limited] = int32(limited)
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
func (e *entry) putPeak(summary []int32, peak float64) {
	unit, most := e.peakUnit()
	p, step := min(peak/unit, most), e.peak.step()
	e.peak.put(summary[e.peakAt:], math.Ceil(max(p*p, min(p, step))/step)*step)
}
