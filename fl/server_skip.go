package fl

import "github.com/nfsa-fl/nfsa/quantize"

// noteSkipped reports the tensors of which a sum has no mean.
func (r *run) noteSkipped(t *tally, mean quantize.Mean) {
	note := func(why string, names []string) []string {
		if len(names) > 0 {
			r.log.Warn("these tensors keep their values for this round, since "+why, "round", t.task.Round, "tensors", firstNames(names))
		}
		return firstNames(names)
	}
	t.report.Wrapped = note("their compact sum outgrew its range, which is now wider", mean.Wrapped)
	t.report.Drowned = note("their compact mean was mostly rounding noise, and their range is now narrower", mean.Drowned)
	t.report.Thawed = note("the sum left them out as frozen, and a client has changed them", mean.Thawed)
	t.skipped = skippedIn(mean)
	t.report.Skipped = len(t.skipped)
}

func firstNames(names []string) []string { return names[:min(len(names), maxNamed)] }
