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
	namesLimit     = 4 * metricsLimit // different names in a round
	maxMetric      = 0x1p96           // of |weight * value|
)

// MetricNames collects the metric names of a round's clients, which the server needs to find the
// metrics in the sum. The zero value is ready for use. It is not safe for concurrent use.
type MetricNames struct {
	clients  int
	count    map[string]int
	weighed  map[string]int // of count, the clients that sent the metric's weight note too
	overflow bool
	lostNote bool // of unshared tensors, among the names that overflowed
}

// Add records the names, all different, of one client's metrics. Call it for a client without
// metrics too. It keeps at most 4096 names.
func (m *MetricNames) Add(names []string) {
	if m.count == nil {
		m.count, m.weighed = map[string]int{}, map[string]int{}
	}
	m.clients++
	names = slices.Sorted(slices.Values(names))
	for _, name := range names {
		if m.count[name] == 0 && len(m.count) == namesLimit {
			m.overflow, m.lostNote = true, m.lostNote || strings.HasPrefix(name, unsharedNote)
			continue
		}
		m.count[name]++
		if _, ok := slices.BinarySearch(names, weightNote+name); ok {
			m.weighed[name]++
		}
	}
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
		if !strings.HasPrefix(name, unsharedNote) {
			names = append(names, strings.TrimPrefix(name, weightNote))
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// setMetrics reads the metrics from the totals of a sketch with room for so many.
func (m *Mean) setMetrics(names *MetricNames, totals map[string]float64, room int) {
	m.Metrics = map[string]float64{}
	metrics, crowded := names.metrics(), names.overflow
	for _, name := range metrics {
		total, read := totals[name]
		clients, weight := names.count[name], totals[weightNote+name]
		switch {
		case read && clients == names.clients:
			m.Metrics[name] = total / m.Weight
		case read && clients > 1 && clients == names.weighed[name] && weight >= minWeight:
			m.Metrics[name] = total / weight
			m.PartialMetrics = append(m.PartialMetrics, name)
		default:
			m.OmittedMetrics = append(m.OmittedMetrics, name)
			if clients+names.count[weightNote+name]-names.weighed[name] == names.clients && name != furtherMetrics && name != unnamedMetrics {
				m.UndefinedMetrics = append(m.UndefinedMetrics, name)
			}
			crowded = crowded || clients > 1 || clients == names.clients || name == furtherMetrics
		}
	}
	if enough := min(1<<bits.Len(uint(2*len(metrics))), metricsLimit); crowded && enough > room {
		m.MetricRoom = enough
	}
}
