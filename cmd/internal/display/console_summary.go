package display

import (
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/fl"
)

// Summary shows what a run has reached, and what secure aggregation cost.
func (c *Console) Summary(s fl.Status) {
	totals := s.Totals
	if totals.Rounds == 0 {
		c.Field("Rounds", "0 of %d", s.Rounds)
		return
	}
	failed := ""
	if totals.Failed > 0 {
		failed = fmt.Sprintf(", of which %d failed", totals.Failed)
	}
	c.Field("Rounds", "%d of %d in %s%s", totals.Rounds, s.Rounds, Seconds(totals.Seconds), failed)
	if r, ok := latest(s.History, func(r fl.Report) bool { return r.Evaluation != nil && r.Evaluation.Error == "" }); ok {
		c.evaluation(r, totals.Rounds)
	}
	if r, ok := latest(s.History, func(r fl.Report) bool { return r.Status == fl.RoundOK && r.Clients > 0 }); ok {
		c.cost(r, s)
	}
}

func (c *Console) evaluation(r fl.Report, lastRound int) {
	basis := fmt.Sprintf("on %s examples of %s clients", Count(r.Evaluation.NumExamples), Count(r.Evaluation.Clients))
	if r.Round != lastRound {
		basis += fmt.Sprintf(", in round %d", r.Round)
	}
	switch {
	case r.Accuracy != nil && r.Loss != nil:
		c.Field("Accuracy", "%s (loss %.4g) %s", Metric("accuracy", *r.Accuracy), *r.Loss, basis)
	case r.Accuracy != nil:
		c.Field("Accuracy", "%s %s", Metric("accuracy", *r.Accuracy), basis)
	case r.Loss != nil:
		c.Field("Loss", "%.4g %s", *r.Loss, basis)
	}
}

func (c *Console) cost(r fl.Report, s fl.Status) {
	upload := r.UploadBytes / int64(r.Clients)
	if r.Committee == nil {
		c.Field("Privacy", "none: the server saw each client's update, of %s", Size(upload))
		return
	}
	c.Field("Privacy", "secure aggregation: the server saw only sums. In round %d that cost", r.Round)
	c.Field("", "each client     %s to mask, and an upload of %s, %.2f times the plain model",
		Seconds(r.MaskSeconds), Size(upload), float64(upload)/float64(max(s.ModelBytes, 1)))
	c.Field("", "each decryptor  %s of traffic", Size(r.Committee.Bytes/int64(max(r.Committee.Size, 1))))
	c.Field("", "the server      %s to unmask, %.1f%% of the round", Seconds(r.Phases.Unmask), 100*r.Phases.Unmask/r.Seconds)
}

func latest(history []fl.Report, match func(fl.Report) bool) (fl.Report, bool) {
	for _, r := range slices.Backward(history) {
		if match(r) {
			return r, true
		}
	}
	return fl.Report{}, false
}
