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
	if s.EndedEarly != "" {
		c.Field("", "It ended early, since %s.", s.EndedEarly)
	}
	if r, ok := latest(s.History, func(r fl.Report) bool { return r.Evaluation != nil && r.Evaluation.Error == "" }); ok {
		c.evaluation(r, s)
	}
	switch b := s.Best; {
	case b == nil:
	case b.Round == 0:
		c.Field("Best", "none, since no evaluation gave %s", b.Metric)
	default:
		c.Field("Best", "%s %s, in round %d", b.Metric, Metric(b.Metric, b.Value), b.Round)
	}
	if len(s.LeftOut) > 0 {
		c.Paragraph("Left out", leftOut(s.LeftOut))
	}
	c.groups(s)
	if totals.Skipped > 0 {
		c.Paragraph("Skipped", Plural(totals.Skipped, "tensor update")+", for which a sum had no mean. The history names them.")
	}
	if p := s.Privacy; p != nil {
		c.Field("Epsilon", "%s spent of %g, at delta %g, for each %s", spentOf(p), p.Epsilon, p.Delta, p.Unit)
	}
	if r, ok := latest(s.History, func(r fl.Report) bool { return r.Status == fl.RoundOK && r.Clients > 0 }); ok {
		c.cost(r, s)
	}
}

const biased = "The model learns little from their data: raise --enough, or give them less to do."

func leftOut(absentees []fl.Attendance) string {
	var each []string
	for _, a := range absentees {
		each = append(each, fmt.Sprintf("%s, too slow for %d of %d rounds", a.Name, a.Missed, a.Drawn))
	}
	return join(each, "; ") + ". " + biased
}

func (c *Console) evaluation(r fl.Report, s fl.Status) {
	basis := fmt.Sprintf("on %s examples of %s clients", Count(r.Evaluation.NumExamples), Count(r.Evaluation.Clients))
	switch {
	case r.Evaluation.Central:
		if basis = "on the server's data"; r.Evaluation.NumExamples > 0 {
			basis = fmt.Sprintf("on %s examples", Count(r.Evaluation.NumExamples))
		}
		if s.Privacy != nil {
			basis += ", outside the budget"
		}
	case r.Evaluation.Groups != nil:
		basis = "as the median of " + Plural(r.Evaluation.Groups.Passed, "group")
	case s.Privacy != nil:
		basis = fmt.Sprintf("from %s clients, with noise", Count(r.Evaluation.Clients))
	}
	if r.Round != s.Totals.Rounds {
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
	sums, masking := "sums", Seconds(r.MaskSeconds)+" to mask, and "
	if s.Privacy != nil {
		sums, masking = "sums with noise", "" // no client tells its time
	}
	if s.Groups != nil {
		sums = "the sums of groups"
	}
	c.Field("Privacy", "secure aggregation: the server saw only %s. In round %d that cost", sums, r.Round)
	c.Field("", "each client     %san upload of %s, %s", masking, Size(upload), besideModel(upload, s.ModelBytes))
	if s.Privacy != nil {
		c.Field("", "the mean        noise of %.3g in each value, at the clipping norm %.3g", r.Noise, r.Clip)
	}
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

// besideModel gives no ratio for a toy model, where it would say nothing of a real one's.
func besideModel(upload, model int64) string {
	if upload > 10*model {
		return "mostly a fixed cost, since the model has only " + Size(model)
	}
	return fmt.Sprintf("%.2f times the plain model", float64(upload)/float64(model))
}
