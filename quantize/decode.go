package quantize

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"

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
	// Peaks is all that a survey gives, beside the number of its clients as the Weight. It has for each
	// tensor the root of the sum of the clients' squared peaks.
	Peaks map[string]float64 `json:",omitempty"`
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
	return l.decode(whole(sum), names, nil)
}

// DecodeFrom is [Layout.Decode] for a sum that is too long to hold. It calls read for one piece after
// another, which must set dst to the integers from the given index on.
func (l *Layout) DecodeFrom(read func(dst []int32, from int) error, names *MetricNames) (Mean, error) {
	if l.Width() != 0 {
		return Mean{}, errResidues
	}
	var piece []int32
	return l.decode(func(from, to int) ([]int32, error) {
		piece = slices.Grow(piece[:0], to-from)[:to-from]
		return piece, read(piece, from)
	}, names, nil)
}

// A source returns the slots [from, to) of a sum, which last until its next call.
type source func(from, to int) ([]int32, error)

func whole(sum []int32) source {
	return func(from, to int) ([]int32, error) { return sum[from:to], nil }
}

// A decoder reads one sum, in order.
type decoder struct {
	*Layout
	mean    Mean
	names   *MetricNames
	clients float64

	summary        []int32
	weights, peaks []float64     // for each tensor
	changed        []atomic.Bool // for each exact one
}

// decode leaves the values of rotated tensors to unpack, which is nil if there are none.
func (l *Layout) decode(sum source, names *MetricNames, unpack func(*Mean, []cohort) []outcome) (Mean, error) {
	if l.survey {
		return l.decodeSurvey(sum)
	}
	n := len(l.entries)
	d := &decoder{
		Layout: l, names: names, clients: math.MaxInt32 / float64(l.limit),
		summary: make([]int32, l.summarySize), weights: make([]float64, n), peaks: make([]float64, n), changed: make([]atomic.Bool, n),
	}
	if names != nil {
		d.clients = float64(names.clients)
	}
	for s := range l.stretches() {
		slots, err := sum(s.from, s.to)
		if err == nil {
			err = d.take(slots, s)
		}
		if err != nil {
			return Mean{}, err
		}
	}

	m, cohorts := &d.mean, make([]cohort, n)
	for i := range l.entries {
		e := &l.entries[i]
		if l.surveyed != nil {
			d.peaks[i] = l.surveyed[e.global.Name]
		}
		if l.measures(e) {
			e.decodeRange(m, d.peaks[i], d.clients)
		}
		if d.weights[i] < m.Weight && (m.Limited == 0 || d.weights[i] == 0 || e.kind == exact) {
			m.PartialTensors = append(m.PartialTensors, e.global.Name)
		}
		cohorts[i] = cohort{d.clients, float64(m.Limited), m.Weight, d.weights[i], d.peaks[i]}
	}
	outcomes := make([]outcome, n)
	if unpack != nil {
		outcomes = unpack(m, cohorts)
	}
	l.noteRotated(m, outcomes)
	m.Ranges.guess(m.Weight, l.limit)
	l.noteQuiet(m, func(i int) bool { return d.peaks[i] > 0 || d.changed[i].Load() })
	return *m, nil
}

// take reads the slots of a stretch. A tensor's weight comes before its values.
func (d *decoder) take(slots []int32, within stretch) error {
	for p := range d.summaryIn(within.from, within.to) {
		copy(d.summary[p.from:p.to], slots[p.at-within.from:])
		if err := d.takeSummary(p.tensor); err != nil {
			return err
		}
	}
	eachSpan(within.spans, forwards, func(_ int, s span) {
		e := &d.entries[s.tensor]
		start, end := d.slotsOf(s)
		sum := slots[start-within.from : end-within.from]
		e.decodeValues(s.of(d.mean.Tensors[s.tensor]), s.of(e.global), sum, d.weights[s.tensor], d.round, s)
		if e.kind == exact && slices.ContainsFunc(sum, func(x int32) bool { return x != 0 }) {
			d.changed[s.tensor].Store(true)
		}
	})
	return nil
}

// takeSummary reads the weight and the peak of tensor i, or the vector's front.
func (d *decoder) takeSummary(i int) error {
	if i == front {
		return d.takeFront()
	}
	e := &d.entries[i]
	if e.weighted() {
		d.weights[i] = d.weight.get(d.summary[e.weightAt:])
	}
	if d.peaks[i] = e.readPeak(d.summary); d.weights[i] < 0 || d.weights[i] > d.mean.Weight*(1+0x1p-40) || math.IsNaN(d.peaks[i]) {
		return errImpossible
	}
	return nil
}

func (d *decoder) takeFront() error {
	m := &d.mean
	if m.Weight, m.Limited = d.weight.get(d.summary), int(d.summary[d.limited]); m.Weight < minWeight || m.Limited < 0 {
		return errImpossible
	}
	for i, e := range d.entries {
		d.weights[i], m.Tensors = m.Weight, append(m.Tensors, tensor.Zeros(e.global.Name, e.global.DType, e.global.Shape))
	}
	if d.names != nil {
		totals := d.names.totals(d.metrics, d.summary)
		m.setMetrics(d.names, totals, d.metrics.most)
		d.discount(d.weights, d.names, totals)
		if d.compact != nil {
			m.Expected = d.names.expected(d.expected)
		}
	}
	return nil
}

var errImpossible = errors.New("the summed weights or peaks are impossible: some client did not follow the round's layout")

// readPeak returns the root of the sum of the clients' squared peaks: 0 if the kind has none, and
// NaN if that sum is negative.
func (e *entry) readPeak(summary []int32) float64 {
	if e.peak.digits == 0 {
		return 0
	}
	unit, _ := e.peakUnit()
	return math.Sqrt(e.peak.get(summary[e.peakAt:])) * unit
}

// decodeRange adds to m what the clients' peaks say of the tensor.
func (e *entry) decodeRange(m *Mean, peak, clients float64) {
	if e.kind == frozen && peak > 0 {
		m.Thawed = append(m.Thawed, e.global.Name)
	}
	if e.kind == rotated || !needsRange(e.global) {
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
