package quantize

import (
	"errors"
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/tensor"
)

// A tensor is coarse if its bound was slack and its largest change spans fewer steps than this.
const coarseSteps = 64

// A Mean is the outcome of a round.
type Mean struct {
	// Tensors is the global model plus the weighted mean of the clients' changes, in the model's
	// order and types. It shares no memory with the model.
	Tensors []tensor.Tensor
	// Weight is the sum of the clients' weights.
	Weight float64
	// PartialTensors names the tensors that some clients left out. Each is the mean over the
	// others, or as it was if there are none. While Limited is not 0, it may miss some.
	PartialTensors []string
	// Metrics holds the weighted mean of each metric over the clients that have a value for it.
	Metrics map[string]float64
	// PartialMetrics names those of Metrics that some clients have no value for, in order.
	PartialMetrics []string
	// OmittedMetrics names, in order, those that have no mean: only one client has a value, or none,
	// or so many names crowded them out, or only some have them and not all used [Layout.Prepare].
	OmittedMetrics []string
	// UndefinedMetrics names those of OmittedMetrics that every client reported, and all but at
	// most one as NaN.
	UndefinedMetrics []string
	// MetricRoom, unless it is 0, is a [Config.MaxMetrics] that would have omitted fewer.
	MetricRoom int
	// Limited counts the clients that lowered their weight for some tensor to fit its bound.
	Limited int
	// Coarse names the tensors whose changes fell so far below their bound that the mean change
	// has less than two good digits. Their bounds are already on the way down.
	Coarse []string
	// Thawed names the frozen tensors that some client has changed after all. Their values were not
	// in the sum, so they are as they were. A second sum, with [Config.Only], can fetch them.
	Thawed []string
	// Wrapped names the tensors whose compact sum outgrew its range, and Drowned those whose mean
	// change would have been mostly rounding noise. Both are as they were, and have new ranges.
	Wrapped, Drowned []string
	// Expected, in a compact round, has the names of metrics so far, for the next [Config].
	Expected []string
	// Ranges is for the next round's [Config].
	Ranges Ranges
}

// Decode returns the mean of the updates whose vectors add up to sum. names must have seen the
// metric names of exactly those updates; if it is nil, no metrics are read.
func (l *Layout) Decode(sum []int32, names *MetricNames) (Mean, error) {
	switch {
	case l.Width() != 0:
		return Mean{}, errResidues
	case len(sum) != l.length:
		return Mean{}, fmt.Errorf("the sum has %d integers, the layout has %d", len(sum), l.length)
	}
	return l.decode(sum, names, nil)
}

// decode leaves the values of rotated tensors to unpack, which is nil if there are none.
func (l *Layout) decode(sum []int32, names *MetricNames, unpack func(*Mean, []cohort) []outcome) (Mean, error) {
	m := Mean{Weight: l.weight.get(sum), Limited: int(sum[l.limited])}
	if m.Weight < minWeight || m.Limited < 0 {
		return Mean{}, errImpossible
	}
	clients := math.MaxInt32 / float64(l.limit)
	if names != nil {
		clients = float64(names.clients)
	}
	weights, peaks := make([]float64, len(l.entries)), make([]float64, len(l.entries))
	for i := range l.entries {
		e := &l.entries[i]
		weights[i] = m.Weight
		if e.weighted() {
			weights[i] = l.weight.get(sum[e.weightAt:])
		}
		if peaks[i] = e.readPeak(sum); weights[i] < 0 || weights[i] > m.Weight*(1+0x1p-40) || math.IsNaN(peaks[i]) {
			return Mean{}, errImpossible
		}
		e.decodeRange(&m, peaks[i], clients)
		m.Tensors = append(m.Tensors, tensor.Zeros(e.global.Name, e.global.DType, e.global.Shape))
	}
	if names != nil {
		totals := names.totals(l.metrics, sum)
		m.setMetrics(names, totals, l.metrics.most)
		l.discount(weights, names, totals)
		if l.compact != nil {
			m.Expected = names.expected(l.expected)
		}
	}
	for i, e := range l.entries {
		if weights[i] < m.Weight && (m.Limited == 0 || weights[i] == 0 || e.kind == exact) {
			m.PartialTensors = append(m.PartialTensors, e.global.Name)
		}
	}
	eachSpan(l.spans, forwards, func(_ int, s span) {
		e := &l.entries[s.tensor]
		e.decodeValues(s.of(m.Tensors[s.tensor]), s.of(e.global), e.slots(sum, s), weights[s.tensor])
	})
	outcomes := make([]outcome, len(l.entries))
	if unpack != nil {
		cohorts := make([]cohort, len(l.entries))
		for i := range cohorts {
			cohorts[i] = cohort{clients, float64(m.Limited), m.Weight, weights[i], peaks[i]}
		}
		outcomes = unpack(&m, cohorts)
	}
	l.noteRotated(&m, outcomes)
	m.Ranges.guess(m.Weight, l.limit)
	l.noteQuiet(&m, sum, peaks)
	return m, nil
}

var errImpossible = errors.New("the summed weights or peaks are impossible: some client did not follow the round's layout")

// readPeak returns the root of the sum of the clients' squared peaks: 0 if the kind has none, and
// NaN if that sum is negative.
func (e *entry) readPeak(sum []int32) float64 {
	if e.peak.digits == 0 {
		return 0
	}
	unit, _ := e.peakUnit()
	return math.Sqrt(e.peak.get(sum[e.peakAt:])) * unit
}

// decodeRange adds to m what the clients' peaks say of the tensor.
func (e *entry) decodeRange(m *Mean, peak, clients float64) {
	if e.kind == frozen && peak > 0 {
		m.Thawed = append(m.Thawed, e.global.Name)
	}
	if e.peak.digits == 0 || e.kind == rotated || !needsRange(e.global) {
		return
	}
	if e.kind == wide && e.known.Bound != 0 && !e.known.Provisional {
		peak = min(peak, peakCap*e.bound) // as clients do in one slot, or a wild one would set the range
	}
	before := e.known
	if e.kind == frozen && peak > 0 {
		before = Range{} // it says nothing of the changes to come
	} else if peak > 0 && e.bound > slack*peak && peak < coarseSteps*e.value.step() {
		m.Coarse = append(m.Coarse, e.global.Name)
	}
	m.setRange(e.global.Name, before.next(peak, clients))
}

func (m *Mean) setRange(name string, r Range) {
	if m.Ranges == nil {
		m.Ranges = Ranges{}
	}
	m.Ranges[name] = r
}

func (e *entry) decodeValues(dst, global tensor.Tensor, sum []int32, weight float64) {
	// There is no weight if nobody shares it, or every change was so wild that none was small enough.
	if weight == 0 || e.value.digits == 0 {
		copy(dst.Data, global.Data)
		return
	}
	step := e.value.step()
	if e.single() {
		decode32(dst.Data, global.Data, sum, step/weight)
		return
	}
	var buf [batch]float64
	digits, radix := e.value.digits, e.value.radix()
	for from := 0; from < global.Len(); from += batch {
		changes := buf[:min(batch, global.Len()-from)]
		for i := range changes {
			changes[i] = join(sum[(from+i)*digits:][:digits], radix) * step / weight
		}
		writeChanged(dst, global, changes, from)
	}
}
