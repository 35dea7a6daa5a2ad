package display

import (
	"fmt"
	"maps"
	"slices"

	"github.com/nfsa-fl/nfsa/fl"
)

// A tile is a headline figure. Its Tone is "", "good", "warn" or "bad".
type tile struct{ Label, Value, Note, Tone string }

const blank = "–"

func (v view) Tiles() []tile {
	var tiles []tile
	for _, name := range v.headlineMetrics() {
		tiles = append(tiles, v.metricTile(name))
	}
	t := v.Totals
	upload := tile{Label: "upload per client", Value: blank}
	if t.Uploads > 0 && v.ModelBytes > 0 {
		each := t.UploadBytes / int64(t.Uploads)
		upload.Value, upload.Note = Size(each), fmt.Sprintf("%.2f× the plain model", float64(each)/float64(v.ModelBytes))
	}
	dropouts := tile{Label: "dropouts", Value: Count(t.Dropouts)}
	if asked := t.Uploads + t.Dropouts + t.Late; asked > 0 {
		dropouts.Note = fmt.Sprintf("%.1f%% of %s asked", 100*float64(t.Dropouts)/float64(asked), Count(asked))
	}
	clients := tile{Label: "clients", Value: Count(v.Clients), Note: "and " + Plural(v.Decryptors, "decryptor")}
	return append(tiles, clients, v.Health(), dropouts, upload)
}

func (v view) metricTile(name string) tile {
	for _, task := range tasks {
		for _, r := range slices.Backward(v.History) {
			if value, ok := task.metrics(r)[name]; ok {
				return tile{Label: name, Value: Metric(name, value), Note: task.name + ", round " + Count(r.Round) + v.caveat(task, r) + v.best(name)}
			}
		}
	}
	return tile{Label: name, Value: blank}
}

func (v view) best(name string) string {
	if b := v.Best; b != nil && b.Metric == name && b.Round > 0 {
		return fmt.Sprintf("; best %s in round %s", Metric(name, b.Value), Count(b.Round))
	}
	return ""
}

// caveat says how a budget bears on a task's metrics.
func (v view) caveat(t task, r fl.Report) string {
	switch {
	case v.Privacy == nil:
		return ""
	case t.name == evaluate.name && r.Evaluation.Central:
		return ", outside the budget"
	}
	return ", with noise"
}

// Health says how many more members the committee can lose. One that is connected but did not
// answer in the last round counts as lost.
func (v view) Health() tile {
	ready := 0
	for _, m := range v.Members() {
		if m.Connected && !m.Silent {
			ready++
		}
	}
	t := tile{Label: "committee", Value: fmt.Sprintf("%d of %d", ready, len(v.Committee))}
	switch spare := ready - v.Threshold; {
	case !v.Secure():
		t.Value, t.Note = blank, "not needed"
	case len(v.Committee) == 0:
		t.Value, t.Note = blank, "not yet drawn"
	case spare < 0:
		t.Note, t.Tone = fmt.Sprintf("too few: needs %d", v.Threshold), "bad"
	case spare == 0:
		t.Note, t.Tone = fmt.Sprintf("needs %d, none to spare", v.Threshold), "warn"
	default:
		t.Note, t.Tone = fmt.Sprintf("needs %d, %d to spare", v.Threshold, spare), "good"
	}
	return t
}

// metricNames returns the names of the latest metrics: the best model's, accuracy, loss, then the rest in order.
func (v view) metricNames() []string {
	all := fl.Metrics{}
	for _, task := range tasks {
		_, latest := task.latest(v.History)
		maps.Copy(all, latest)
	}
	var names []string
	first := []string{"accuracy", "loss"}
	if v.Best != nil && !slices.Contains(first, v.Best.Metric) {
		first = slices.Insert(first, 0, v.Best.Metric)
	}
	for _, name := range first {
		if _, ok := all[name]; ok {
			names = append(names, name)
			delete(all, name)
		}
	}
	return append(names, slices.Sorted(maps.Keys(all))...)
}

// headlineMetrics returns the two metrics that get a tile and a curve, whatever trainers call theirs.
func (v view) headlineMetrics() []string {
	names := v.metricNames()
	for _, name := range []string{"accuracy", "loss"} {
		if !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names[:2]
}

func (v view) OtherMetrics() (tiles []tile) {
	names := v.metricNames()
	for _, name := range names[min(2, len(names)):] {
		tiles = append(tiles, v.metricTile(name))
	}
	return tiles
}
