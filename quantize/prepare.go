package quantize

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/tensor"
)

// A note travels as a metric, under a name that no metric can have. Its sum is a sum of weights.
const (
	// weightNote, before a metric's name, is 1 from a client that has a value for it.
	weightNote = "\x00"
	// noValueNote, before a metric's name, is 1 from a client that reports it without a value.
	noValueNote = "\x02"
	// unsharedNote, before a bitmap of the layout's exact tensors, is 1 from a client that leaves
	// those out. They have no weight of their own in the vector.
	unsharedNote = "\x01"

	bitsPerByte = 7 // of a bitmap, so that it is UTF-8
)

// These stand in a report for metrics whose names were not sent.
const (
	furtherMetrics = "(more metrics than there was room for)"
	unnamedMetrics = "(metrics with unusable names)"
)

// Trim returns u with at most room metrics, and without those that [Update.Check] would refuse.
// It also returns, in order, names for what it left out.
func (u Update) Trim(room int) (trimmed Update, omitted []string) {
	trimmed, trimmed.Metrics = u, map[string]float64{}
	for _, name := range byImportance(u.Metrics) {
		switch {
		case !validName(name) || isNote(name):
			omitted = append(omitted, unnamedMetrics)
		case len(trimmed.Metrics) >= room:
			omitted = append(omitted, furtherMetrics)
		case u.checkMetric(name) != nil:
			omitted = append(omitted, name)
		default:
			trimmed.Metrics[name] = u.Metrics[name]
		}
	}
	slices.Sort(omitted)
	return trimmed, slices.Compact(omitted)
}

// Prepare returns what a client should encode in place of u, so that no metric costs it the round,
// and [Layout.Decode] can average each metric and tensor over the clients that have it. It trims
// the metrics, and adds notes to them.
func (l *Layout) Prepare(u Update) (Update, error) {
	local, err := tensor.MatchSome(u.Tensors, l.model())
	if err != nil {
		return u, err
	}
	notes := map[string]float64{}
	if l.survey {
		u.Metrics = nil
	}
	if note := l.unshared(local); len(note) > maxMetricName {
		return u, fmt.Errorf("only the model's first %d integer tensors can be left out", bitsPerByte*(maxMetricName-1))
	} else if note != "" {
		notes[note] = 1
	}
	room := l.metrics.most - len(notes)
	prepared, omitted := u.Trim(room)
	if slices.Contains(omitted, furtherMetrics) && room > 1 {
		prepared, omitted = u.Trim(room - 1)
		notes[noValueNote+furtherMetrics] = 0
	}
	add := func(note string, value float64) {
		if len(prepared.Metrics)+len(notes) < l.metrics.most && validName(note) {
			notes[note] = value
		}
	}
	for _, name := range omitted {
		if _, own := u.Metrics[name]; own {
			add(noValueNote+name, 1)
		} else {
			add(noValueNote+name, 0)
		}
	}
	for _, name := range byImportance(prepared.Metrics) {
		add(weightNote+name, 1)
	}
	maps.Copy(prepared.Metrics, notes)
	prepared.Tensors = slices.DeleteFunc(local, tensor.Tensor.Absent)
	return prepared, nil
}

// byImportance returns the names of metrics with a run's curves first, and then a transport's own,
// which start with a bracket.
func byImportance(metrics map[string]float64) []string {
	rank := func(name string) int {
		return slices.Index([]bool{name == "loss" || name == "accuracy", strings.HasPrefix(name, "["), true}, true)
	}
	return slices.SortedFunc(maps.Keys(metrics), func(a, b string) int { return cmp.Or(rank(a)-rank(b), strings.Compare(a, b)) })
}

func isNote(name string) bool { return name[:1] <= noValueNote }

// exact returns the indices of the tensors that an unshared note's bits stand for.
func (l *Layout) exact() (indices []int) {
	for i, e := range l.entries {
		if e.kind == exact && e.global.Len() > 0 {
			indices = append(indices, i)
		}
	}
	return indices
}

// unshared returns the note for a client with the tensors local, or "" if it needs none.
func (l *Layout) unshared(local []tensor.Tensor) string {
	var bitmap []byte
	for bit, i := range l.exact() {
		if local[i].Absent() {
			bitmap = append(bitmap, make([]byte, bit/bitsPerByte+1-len(bitmap))...)
			bitmap[bit/bitsPerByte] |= 1 << (bit % bitsPerByte)
		}
	}
	if bitmap == nil {
		return ""
	}
	return unsharedNote + string(bitmap)
}

// discount takes the clients that left an exact tensor out off its weight. Where their weight
// cannot be read, it leaves none, and the tensor stays as it was.
func (l *Layout) discount(weights []float64, names *MetricNames, totals map[string]float64) {
	indices, lacking := l.exact(), map[int]int{}
	for i := 0; names.lostNote && i < len(indices); i++ {
		weights[indices[i]] = 0
	}
	for _, name := range slices.Sorted(maps.Keys(names.count)) {
		bitmap, ok := strings.CutPrefix(name, unsharedNote)
		for bit := 0; ok && bit < min(len(indices), bitsPerByte*len(bitmap)); bit++ {
			if bitmap[bit/bitsPerByte]>>(bit%bitsPerByte)&1 == 0 {
				continue
			}
			i := indices[bit]
			weight, read := totals[name]
			weights[i] -= weight
			lacking[i] += names.count[name]
			if !read || weight < 0 || weights[i] < minWeight || lacking[i] >= names.clients {
				weights[i] = 0
			}
		}
	}
}
