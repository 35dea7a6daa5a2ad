package fl

import (
	"errors"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// compactState is the part of a checkpoint that only a compact run has.
type compactState struct {
	// These are [stage.Attempt.Expected].
	FitMetrics      []string `json:"fit_metrics"`
	EvaluateMetrics []string `json:"evaluate_metrics"`
	// MetricRoom is the run's. It bears on the layout, and so on a resumed run's bytes.
	MetricRoom int `json:"metric_room"`
}

func (s *compactState) expected(t *tally) *[]string {
	if t.evaluates() {
		return &s.EvaluateMetrics
	}
	return &s.FitMetrics
}

func (c ServerConfig) compact() bool {
	a, _ := c.Aggregation.(NFSA)
	return a.Compact
}

func (c ServerConfig) checkFeatures(hello *wire.Hello) error {
	if c.compact() && hello.Role == wire.RoleClient && !slices.Contains(hello.Features, wire.FeatureCompact) {
		return errors.New("this run is compact, which this client's release cannot take part in: upgrade nfsa there, or run the server without --compact")
	}
	return nil
}

// restoreCompact lets a run go on in the other mode. That costs it less than one step's rounding, and its ranges.
func (r *run) restoreCompact(state *runState) {
	was, is := state.Compact != nil, r.config.compact()
	if was != is {
		r.log.Warn("the saved rounds differ in whether they are compact: the next one finds its ranges anew", "compact_before", was, "compact_now", is)
		state.Compact, state.Ranges = r.state.Compact, nil
	}
	if state.Version = r.state.Version; is {
		r.metricRoom = state.Compact.MetricRoom
	}
}
