package display

import (
	"math"
	"slices"
	"strings"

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
func phaseSeconds(p fl.PhaseSeconds) []float64 {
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
	each := (v.Totals.Seconds - v.Totals.Phases.Wait) / float64(v.Totals.Rounds)
	return math.Ceil(max(0, each*float64(v.Rounds-v.finished())))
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

// Members returns the committee in the order of its names.
func (v view) Members() []member {
	var silent []fl.Dropout
	if n := len(v.History); n > 0 && v.History[n-1].Committee != nil {
		silent = v.History[n-1].Committee.Dropouts
	}
	var members []member
	for _, node := range v.Committee {
		members = append(members, member{node, slices.ContainsFunc(silent, func(d fl.Dropout) bool { return d.Name == node.Name })})
	}
	slices.SortFunc(members, func(a, b member) int { return strings.Compare(a.Name, b.Name) })
	return members
}

// A member is Silent if it gave no answer in the last round.
type member struct {
	fl.NodeStatus
	Silent bool
}

// A cost is one phase's share of the run.
type cost struct{ Phase, Each, Total, Traffic string }

func (v view) Costs() (costs []cost) {
	t := v.Totals
	traffic := map[fl.Phase]string{fl.PhaseFit: Size(t.DownloadBytes) + " down, " + Size(t.UploadBytes) + " up"}
	if t.EvaluationBytes > 0 {
		traffic[fl.PhaseEvaluate] = Size(t.EvaluationBytes) + " both ways"
	}
	if v.Secure() {
		traffic[fl.PhaseUnmask] = Size(t.DecryptorBytes) + " with decryptors"
	}
	for i, total := range phaseSeconds(t.Phases) {
		costs = append(costs, cost{string(phases[i]), Seconds(total / float64(max(1, t.Rounds))), Seconds(total), traffic[phases[i]]})
	}
	return costs
}
