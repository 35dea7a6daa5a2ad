package fl

import (
	"cmp"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/fl/internal/checkpoint"
)

// Best describes the best model of a run so far. See [ServerConfig.Best].
type Best struct {
	Metric string  `json:"metric"`
	Higher bool    `json:"higher"` // is better
	Value  float64 `json:"value"`
	Round  int     `json:"round"` // 0 until an evaluation has the metric
	Stale  int     `json:"stale"` // the evaluations since then
}

// bestState is the part of a checkpoint that only a run with a best model has.
type bestState struct {
	Best
	Central bool   `json:"central,omitempty"` // the server evaluated it, on other data than the clients'
	Digest  string `json:"digest"`            // of its file
}

// describe gives the goal in words, which are the same only for the same goal.
func (b bestState) describe() string {
	end, data := "lowest", "the clients'"
	if b.Higher {
		end = "highest"
	}
	if b.Central {
		data = "the server's own"
	}
	return fmt.Sprintf("the %s %q on %s data", end, b.Metric, data)
}

var (
	lowerIsBetter  = strings.Fields("loss error err mse mae rmse mape nll perplexity ppl wer cer")
	higherIsBetter = strings.Fields("accuracy acc auc auroc auprc f1 precision recall sensitivity specificity dice iou miou r2 bleu")
	metricWord     = regexp.MustCompile(`[a-z0-9]+`)
)

// withBest returns c with the goal that its Best names. It comes after withPrivacy.
func (c ServerConfig) withBest() (ServerConfig, error) {
	if c.Best == "" && c.StopAfter == 0 {
		return c, nil
	}
	text := cmp.Or(c.Best, "loss")
	way, metric, _ := strings.Cut(text, ":")
	lower, higher := way == "min", way == "max"
	if !lower && !higher {
		metric = text
		for _, word := range metricWord.FindAllString(strings.ToLower(metric), -1) {
			lower, higher = lower || slices.Contains(lowerIsBetter, word), higher || slices.Contains(higherIsBetter, word)
		}
	}
	switch {
	case metric == "":
		return c, fmt.Errorf("the best model is chosen by %q, which names no metric: use one such as accuracy, or min:loss", text)
	case lower == higher:
		return c, fmt.Errorf("the name %q does not tell whether the best model has the lowest value or the highest: use %q or %q", metric, "min:"+metric, "max:"+metric)
	}
	if c.paysToEvaluate() {
		if _, declared := c.plan.Metrics[metric]; !declared {
			return c, fmt.Errorf("the best model is chosen by %q, but under a privacy budget only declared metrics leave a client: declare it, as in --dp-metric %s=0:1", metric, metric)
		}
	}
	c.goal = &bestState{Best: Best{Metric: metric, Higher: higher}, Central: c.Evaluator != nil}
	return c, nil
}

// judge holds a round's model against the best so far. A tie is no improvement.
func (r *run) judge(model Parameters, report *Report) (err error) {
	if r.config.goal == nil || report.Evaluation == nil {
		return nil
	}
	best := r.state.Best
	switch value, measured := report.Evaluation.Metrics[best.Metric]; {
	case !measured:
		if report.Evaluation.Error == "" {
			best.Stale++ // as when a model has diverged, and its loss is NaN
		}
	case best.Round == 0 || value != best.Value && best.Higher == (value > best.Value):
		report.Best, best.Value, best.Round, best.Stale = true, value, report.Round, 0
		best.Digest, err = checkpoint.Digest(model)
	default:
		best.Stale++
	}
	return err
}

// checkGoal ends a run whose metric is surely misspelt, once the round has been saved.
func (r *run) checkGoal(report Report) error {
	e, goal := report.Evaluation, r.config.goal
	if goal == nil || r.state.Best.Round > 0 || e == nil || e.Error != "" || slices.Contains(e.OmittedMetrics, goal.Metric) {
		return nil
	}
	names := slices.Sorted(maps.Keys(e.Metrics))
	return fmt.Errorf("the best model is chosen by %q, but the evaluation has only %q: choose one of those", goal.Metric, names[:min(len(names), maxNamed)])
}

// stalled returns why the run should end before its last round, or "".
func (r *run) stalled() string {
	best := r.state.Best
	if r.config.StopAfter == 0 || best.Stale < r.config.StopAfter {
		return ""
	}
	return fmt.Sprintf("%s has not improved in the %s since round %d", best.Metric, count(best.Stale, "evaluation"), best.Round)
}

// best returns nil for a run that keeps none.
func (r *run) best() *Best {
	if r.config.goal == nil {
		return nil
	}
	return new(r.state.Best.Best)
}

// restoreBest goes on with the saved best model, if its file is intact. It refuses another goal, which
// may be a slip that would cost that model.
func (r *run) restoreBest() error {
	goal, saved := r.config.goal, r.state.Best
	if goal == nil {
		return nil // the record stays, in case a later resume asks for it again
	}
	switch {
	case saved != nil && saved.describe() == goal.describe():
	case saved != nil && saved.Round > 0 && r.folder.HasBest():
		return fmt.Errorf("its best model has %s, not %s: give that again, or move %s away to choose anew", saved.describe(), goal.describe(), checkpoint.BestFile)
	default:
		saved = new(*goal)
	}
	intact, err := r.folder.RestoreBest(saved.Digest, r.model.Model)
	if !intact && saved.Round > 0 {
		r.log.Warn("the best model's file is missing or changed: the best is chosen anew from here on", "round", saved.Round)
		saved = new(*goal)
	}
	r.state.Best = saved
	return err
}
