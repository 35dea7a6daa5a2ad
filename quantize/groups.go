package quantize

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A GroupMean is the mean of one of several groups that use the same layout, and in which every
// client has the weight 1. Any client of the group can have set all of it but the Weight.
type GroupMean struct {
	Mean
	peaks  []float64
	shared []bool // whether the sum has a mean of each tensor
}

// DecodeGroup is [Layout.Decode] for a group. The server knows how many clients are in the sum,
// from names, so it also refuses a sum that so many honest ones cannot have made.
func (l *Layout) DecodeGroup(sum []int32, names *MetricNames) (GroupMean, error) {
	if names == nil || l.compact != nil || l.freeze {
		return GroupMean{}, errors.New("a group's sum needs its metrics' names, and a layout that neither rotates nor freezes")
	}
	mean, err := l.Decode(sum, names)
	if err != nil {
		return GroupMean{}, err
	}
	clients := float64(names.clients)
	if mean.Weight != clients || mean.Limited > names.clients {
		return GroupMean{}, fmt.Errorf("the summed weights are not those of %d clients: some client did not follow the round's layout", names.clients)
	}
	g := GroupMean{Mean: mean}
	var weights []float64
	summary := make([]int32, l.summarySize)
	for p := range l.summaryIn(0, l.length) {
		copy(summary[p.from:p.to], sum[p.at:])
	}
	for i := range l.entries {
		e := &l.entries[i]
		unit, most := e.peakUnit()
		peak, weight := e.readPeak(summary), clients
		if peak > unit*most*math.Sqrt(clients)*(1+0x1p-20) { // clients round their squares up
			return GroupMean{}, errImpossible
		}
		if e.weighted() {
			weight = l.weight.get(summary[e.weightAt:])
		}
		g.peaks, weights = append(g.peaks, peak), append(weights, weight)
	}
	l.discount(weights, names, names.totals(l.metrics, summary))
	for _, weight := range weights {
		g.shared = append(g.shared, weight > 0)
	}
	return g, nil
}

// MergeGroups returns the outcome of a round from the results of l's [Layout.DecodeGroup].
//
// Tensors is the mean over the groups that share each, by their numbers of clients, so one client
// can spoil it: a robust strategy takes the groups' own. Metrics, MetricRoom, Coarse and Ranges
// follow from medians over the groups, which no minority of them can move beyond the others' values.
func (l *Layout) MergeGroups(groups []GroupMean) (Mean, error) {
	if len(groups) == 0 || slices.ContainsFunc(groups, func(g GroupMean) bool { return g.Weight == 0 || len(g.peaks) != len(l.entries) }) {
		return Mean{}, errors.New("merging needs the mean of at least one group, and all under this layout")
	}
	var m Mean
	for _, g := range groups {
		m.Weight, m.Limited = m.Weight+g.Weight, m.Limited+g.Limited
	}
	// Of two middle values this is the lower. Bounds that are too low cost weight, and too high ones cost all precision.
	middle := func(of func(GroupMean) float64) float64 {
		values := make([]float64, len(groups))
		for i, g := range groups {
			values[i] = of(g)
		}
		return median(values)
	}
	size := middle(func(g GroupMean) float64 { return g.Weight })
	for i := range l.entries {
		e := &l.entries[i]
		if l.measures(e) {
			e.decodeRange(&m, middle(func(g GroupMean) float64 { return g.peaks[i] }), size)
		}
		m.Tensors = append(m.Tensors, tensor.Zeros(e.global.Name, e.global.DType, e.global.Shape))
		if slices.ContainsFunc(groups, func(g GroupMean) bool { return slices.Contains(g.PartialTensors, e.global.Name) }) {
			m.PartialTensors = append(m.PartialTensors, e.global.Name)
		}
	}
	m.Ranges.guess(size, l.limit)
	m.MetricRoom = int(middle(func(g GroupMean) float64 { return float64(g.MetricRoom) }))
	m.mergeMetrics(groups)
	eachSpan(l.spans, forwards, func(_ int, s span) { l.mergeValues(s.of(m.Tensors[s.tensor]), s, groups) })
	return m, nil
}

func (l *Layout) mergeValues(dst tensor.Tensor, s span, groups []GroupMean) {
	global := s.of(l.entries[s.tensor].global)
	sharers := slices.DeleteFunc(slices.Clone(groups), func(g GroupMean) bool { return !g.shared[s.tensor] })
	var clients float64
	for _, g := range sharers {
		clients += g.Weight
	}
	var buf, sum [batch]float64
	for from := 0; from < global.Len(); from += batch {
		changes := sum[:min(batch, global.Len()-from)]
		clear(changes)
		for _, g := range sharers {
			share := g.Weight / clients
			for i, d := range readChanges(buf[:], s.of(g.Tensors[s.tensor]), global, from) {
				changes[i] += float64(d * share)
			}
		}
		writeChanged(dst, global, changes, from, half.Merge.In(l.round).From(s.from))
	}
}

// mergeMetrics takes the median of each metric that most groups have. Fewer could have made it up.
func (m *Mean) mergeMetrics(groups []GroupMean) {
	values, undefined, partial := map[string][]float64{}, map[string]int{}, map[string]bool{}
	for _, g := range groups {
		for name, value := range g.Metrics {
			values[name] = append(values[name], value)
		}
		for _, name := range g.OmittedMetrics {
			values[name] = slices.Clip(values[name]) // so that it is listed
		}
		for _, name := range g.UndefinedMetrics {
			undefined[name]++
		}
		for _, name := range g.PartialMetrics {
			partial[name] = true
		}
	}
	m.Metrics = map[string]float64{}
	for _, name := range slices.Sorted(maps.Keys(values)) {
		all := values[name]
		if 2*len(all) <= len(groups) {
			if m.OmittedMetrics = append(m.OmittedMetrics, name); 2*undefined[name] > len(groups) {
				m.UndefinedMetrics = append(m.UndefinedMetrics, name)
			}
			continue
		}
		slices.Sort(all)
		m.Metrics[name] = (all[(len(all)-1)/2] + all[len(all)/2]) / 2
		if partial[name] || len(all) < len(groups) {
			m.PartialMetrics = append(m.PartialMetrics, name)
		}
	}
}
