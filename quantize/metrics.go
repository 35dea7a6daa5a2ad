package quantize

import (
	"maps"
	"math/bits"
	"slices"
	"strings"
)

const (
	defaultMetrics = 64
	metricsLimit   = 1024
	maxListed      = 32               // names that take the place of the tables
	namesLimit     = 4 * metricsLimit // different names in a round
	maxMetric      = 0x1p96           // of |weight * value|
)

// MetricNames collects the metric names of a round's clients, which the server needs to find the
// metrics in the sum. The zero value is ready for use. It is not safe for concurrent use.
type MetricNames struct {
	clients  int
	count    map[string]int
	overflow bool
	lostNote bool // of unshared tensors, among the names that overflowed
}

// Add records the names, all different, of one client's metrics. Call it for a client without
// metrics too. It keeps at most 4096 names.
func (m *MetricNames) Add(names []string) {
	if m.count == nil {
		m.count = map[string]int{}
	}
	m.clients++
	for _, name := range names {
		if m.count[name] == 0 && len(m.count) == namesLimit {
			m.overflow, m.lostNote = true, m.lostNote || strings.HasPrefix(name, unsharedNote)
			continue
		}
		m.count[name]++
	}
}

// expected returns before and the names of this round, in order, or just too many to list. It always has
// "loss", so that it differs from knowing nothing.
func (m *MetricNames) expected(before []string) []string {
	names := slices.Concat(before, []string{"loss"}, slices.Collect(maps.Keys(m.count)))
	slices.Sort(names)
	names = slices.Compact(names)
	return names[:min(len(names), maxListed+1)]
}

// totals returns the sum of weight * value for each metric and note that can be read from sum.
func (m *MetricNames) totals(s sketch, sum []int32) map[string]float64 {
	if m.overflow {
		return nil
	}
	return s.peel(sum[s.at:][:s.slots()], slices.Sorted(maps.Keys(m.count)))
}

// metrics returns, in order, every metric that some client sent or noted that it had no value for.
func (m *MetricNames) metrics() []string {
	var names []string
	for name := range m.count {
		switch {
		case name == "" || !isNote(name):
			names = append(names, name)
		case name[:1] == noValueNote:
			names = append(names, name[1:])
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// weightOf returns the weight of the clients that have a value for a metric, or 0 if their notes
// and the others' do not tell. It also reports whether every client named the metric.
func (m *MetricNames) weightOf(name string, totals map[string]float64, all float64) (weight float64, named bool) {
	named = m.count[name]+m.count[noValueNote+name] == m.clients
	if weight, read := totals[weightNote+name]; read && m.count[weightNote+name] == m.count[name] {
		return weight, named
	}
	if lacking, read := totals[noValueNote+name]; read && named {
		return all - lacking, named
	}
	return 0, named
}

// setMetrics reads the metrics from the totals of a sketch with room for so many.
func (m *Mean) setMetrics(names *MetricNames, totals map[string]float64, room int) {
	m.Metrics = map[string]float64{}
	metrics, crowded := names.metrics(), names.overflow
	for _, name := range metrics {
		total, read := totals[name]
		clients := names.count[name]
		weight, named := names.weightOf(name, totals, m.Weight)
		switch {
		case read && clients == names.clients:
			m.Metrics[name] = total / m.Weight
		case read && clients > 1 && weight >= minWeight:
			m.Metrics[name] = total / weight
			m.PartialMetrics = append(m.PartialMetrics, name)
		default:
			m.OmittedMetrics = append(m.OmittedMetrics, name)
			crowded = crowded || clients > 1 || clients == names.clients || name == furtherMetrics
			if named && clients < min(2, names.clients) && name != furtherMetrics && name != unnamedMetrics {
				m.UndefinedMetrics = append(m.UndefinedMetrics, name)
			}
		}
	}
	if enough := min(1<<bits.Len(uint(2*len(metrics))), metricsLimit); crowded && enough > room {
		m.MetricRoom = enough
	}
}
