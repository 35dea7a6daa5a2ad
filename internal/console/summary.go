package console

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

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
	c.Field("Rounds", "%d of %d in %s%s", totals.Rounds, s.Rounds, duration(totals.Seconds), failed)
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
		c.Field("Accuracy", "%s (loss %.4g) %s", accuracy(*r.Accuracy), *r.Loss, basis)
	case r.Accuracy != nil:
		c.Field("Accuracy", "%s %s", accuracy(*r.Accuracy), basis)
	case r.Loss != nil:
		c.Field("Loss", "%.4g %s", *r.Loss, basis)
	}
}

func (c *Console) cost(r fl.Report, s fl.Status) {
	upload := float64(r.UploadBytes) / float64(r.Clients)
	if r.Committee == nil {
		c.Field("Privacy", "none: the server saw each client's update, of %s", size(upload))
		return
	}
	c.Field("Privacy", "secure aggregation: the server saw only sums. In round %d that cost", r.Round)
	c.Field("", "each client     %s to mask, and an upload of %s, %.2f times the plain model",
		duration(r.MaskSeconds), size(upload), upload/float64(max(s.ModelBytes, 1)))
	c.Field("", "each decryptor  %s of traffic", size(float64(r.Committee.Bytes)/float64(max(r.Committee.Size, 1))))
	c.Field("", "the server      %s to unmask, %.1f%% of the round", duration(r.Phases.Unmask), 100*r.Phases.Unmask/r.Seconds)
}

func latest(history []fl.Report, match func(fl.Report) bool) (fl.Report, bool) {
	for _, r := range slices.Backward(history) {
		if match(r) {
			return r, true
		}
	}
	return fl.Report{}, false
}

// Count writes n as in 19,166.
func Count[N int | int64](n N) string { return message.NewPrinter(language.English).Sprintf("%d", n) }

// accuracy leaves alone a value that a user's trainer has not given as a fraction.
func accuracy(a float64) string {
	if a < 0 || a > 1 {
		return fmt.Sprintf("%.4g", a)
	}
	return fmt.Sprintf("%.1f%%", 100*a)
}

func duration(seconds float64) string {
	switch {
	case seconds < 0.01:
		return fmt.Sprintf("%.2g ms", 1000*seconds)
	case seconds < 1:
		return fmt.Sprintf("%.0f ms", 1000*seconds)
	case seconds < 100:
		return fmt.Sprintf("%.1f s", seconds)
	}
	return (time.Duration(seconds) * time.Second).String()
}

func size(bytes float64) string {
	units := []string{"B", "kB", "MB", "GB"}
	for len(units) > 1 && bytes >= 999.5 {
		bytes, units = bytes/1000, units[1:]
	}
	return fmt.Sprintf("%.3g %s", bytes, units[0])
}
