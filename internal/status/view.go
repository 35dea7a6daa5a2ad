package status

import (
	"fmt"
	"maps"
	"slices"

	"github.com/nfsa-fl/nfsa/fl"
)

const (
	recentRounds = 8
	maxIncidents = 40
)

// A view is the data of page.html.
type view struct {
	fl.Status
	Live bool
}

// A task is one of the two things that clients do, and report metrics of.
type task struct {
	name    string
	metrics func(fl.Report) fl.Metrics
}

var (
	fit      = task{"fit", func(r fl.Report) fl.Metrics { return r.Metrics }}
	evaluate = task{"evaluate", func(r fl.Report) fl.Metrics {
		if r.Evaluation == nil {
			return nil
		}
		return r.Evaluation.Metrics
	}}
	tasks = []task{evaluate, fit}
)

func (t task) latest(history []fl.Report) (round int, metrics fl.Metrics) {
	for _, r := range slices.Backward(history) {
		if metrics := t.metrics(r); len(metrics) > 0 {
			return r.Round, metrics
		}
	}
	return 0, nil
}

func connected(nodes []fl.NodeStatus) (n int) {
	for _, node := range nodes {
		if node.Connected {
			n++
		}
	}
	return n
}

// phaseSeconds is in the order of phases.
func phaseSeconds(p fl.Phases) []float64 {
	return []float64{p.Wait, p.Fit, p.Unmask, p.Update, p.Evaluate}
}

func (v view) Secure() bool { return v.Aggregation != "none" }

func (v view) Over() bool {
	return v.Phase == fl.PhaseDone || v.Phase == fl.PhaseFailed || v.Phase == fl.PhaseStopped
}

func (v view) Activity() string {
	return map[fl.Phase]string{
		fl.PhaseWait: "Waiting for nodes", fl.PhaseFit: "Training", fl.PhaseUnmask: "Unmasking the sum",
		fl.PhaseUpdate: "Updating the model", fl.PhaseEvaluate: "Evaluating",
		fl.PhaseDone: "Done", fl.PhaseFailed: "Failed", fl.PhaseStopped: "Stopped",
	}[v.Phase]
}

// Recent returns the last few rounds, newest first.
func (v view) Recent() []fl.Report {
	recent := slices.Clone(v.History[max(0, len(v.History)-recentRounds):])
	slices.Reverse(recent)
	return recent
}

// Remaining estimates the seconds left. It leaves waiting out, which is mostly for the first nodes.
func (v view) Remaining() float64 {
	if v.Over() || v.Totals.Rounds == 0 {
		return 0
	}
	return max(0, (v.Totals.Seconds-v.Totals.Phases.Wait)/float64(v.Totals.Rounds)*float64(v.Rounds-v.finished()))
}

// finished counts on the rounds' numbers, as the totals miss any that a damaged history lost.
func (v view) finished() int {
	if len(v.History) == 0 {
		return 0
	}
	return v.History[len(v.History)-1].Round
}

func (v view) Progress() float64 { return float64(v.finished()) / float64(max(1, v.Rounds)) }

func (v view) Unlisted() int { return max(0, v.Clients+v.Decryptors-len(v.Nodes)) }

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
		upload.Value, upload.Note = size(each), fmt.Sprintf("%.2f× the plain model", float64(each)/float64(v.ModelBytes))
	}
	dropouts := tile{Label: "dropouts", Value: count(t.Dropouts)}
	if asked := t.Uploads + t.Dropouts; asked > 0 {
		dropouts.Note = fmt.Sprintf("%.1f%% of %s asked", 100*float64(t.Dropouts)/float64(asked), count(asked))
	}
	clients := tile{Label: "clients", Value: count(v.Clients), Note: "and " + plural(v.Decryptors, "decryptor")}
	return append(tiles, clients, v.Health(), dropouts, upload)
}

func (v view) metricTile(name string) tile {
	for _, task := range tasks {
		for _, r := range slices.Backward(v.History) {
			if value, ok := task.metrics(r)[name]; ok {
				return tile{Label: name, Value: metric(name, value), Note: task.name + ", round " + count(r.Round)}
			}
		}
	}
	return tile{Label: name, Value: blank}
}

// Health says how many more members the committee can lose.
func (v view) Health() tile {
	t := tile{Label: "committee", Value: fmt.Sprintf("%d of %d", connected(v.Committee), len(v.Committee))}
	switch spare := connected(v.Committee) - v.Threshold; {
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

// metricNames returns the names of the latest metrics: accuracy, loss, then the rest in order.
func (v view) metricNames() []string {
	all := fl.Metrics{}
	for _, task := range tasks {
		_, latest := task.latest(v.History)
		maps.Copy(all, latest)
	}
	var names []string
	for _, name := range []string{"accuracy", "loss"} {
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

// A cost is one phase's share of the run.
type cost struct{ Phase, Each, Total, Traffic string }

func (v view) Costs() (costs []cost) {
	t := v.Totals
	traffic := map[fl.Phase]string{fl.PhaseFit: size(t.DownloadBytes) + " down, " + size(t.UploadBytes) + " up"}
	if v.Secure() {
		traffic[fl.PhaseUnmask] = size(t.DecryptorBytes) + " with decryptors"
	}
	for i, total := range phaseSeconds(t.Phases) {
		costs = append(costs, cost{string(phases[i]), seconds(total / float64(max(1, t.Rounds))), seconds(total), traffic[phases[i]]})
	}
	return costs
}
