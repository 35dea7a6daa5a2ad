package fl

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/nfsa-fl/nfsa/fl/internal/edition"
	"github.com/nfsa-fl/nfsa/fl/internal/step"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
)

// carriedPrefix and a tensor's place in the model name its carried error in a checkpoint.
const carriedPrefix = "nfsa.carried/"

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

// advance returns the edition that a round's next model becomes, and may change next. A compact run
// rounds each large tensor's step, and carries the error into that tensor's next one. A tensor
// that nobody trains any more goes on taking steps until that error is paid, but a skipped one waits.
func (r *run) advance(round int, next Parameters, skipped []string) *edition.Edition {
	if !r.config.compact() {
		return r.model.Next(round, next, nil)
	}
	steps, variances := make([][]byte, len(next)), privacy.Variances(r.model.Model) // which rounding could turn negative
	for i, old := range r.model.Model {
		if !quantize.Rotates(old) || slices.Contains(variances, old.Name) || slices.Contains(skipped, old.Name) {
			continue
		}
		if bytes.Equal(old.Data, next[i].Data) && step.Paid(old, r.carried[i]) {
			delete(r.carried, i)
			continue
		}
		if rounded, ok := step.Round(old, next[i], r.carried[i]); ok {
			next[i], steps[i], r.carried[i] = rounded.Tensor, rounded.Step, rounded.Error
		}
	}
	return r.model.Next(round, next, steps)
}

// saveCarried returns the carried errors as tensors of a checkpoint.
func (r *run) saveCarried() (saved Parameters) {
	for _, i := range slices.Sorted(maps.Keys(r.carried)) {
		t := r.carried[i]
		t.Name = carriedPrefix + strconv.Itoa(i)
		saved = append(saved, t)
	}
	return saved
}

// restoreCompact takes the carried errors out of a checkpoint's tensors, and returns the strategy's.
// A run may go on in the other mode. That costs it less than one step's rounding, and its ranges.
func (r *run) restoreCompact(state *runState, model, saved Parameters) (strategy Parameters, err error) {
	was, is := state.Compact != nil, r.config.compact()
	for _, t := range saved {
		place, carried := strings.CutPrefix(t.Name, carriedPrefix)
		switch i, err := strconv.Atoi(place); {
		case !was || !carried:
			strategy = append(strategy, t)
		case err != nil || i < 0 || i >= len(model) || t.DType != step.ErrorType(model[i].DType) || !slices.Equal(t.Shape, model[i].Shape):
			return nil, fmt.Errorf("its checkpoint's %v fits no tensor of the model", t)
		case is:
			r.carried[i] = t
		}
	}
	if was != is {
		r.log.Warn("the saved rounds differ in whether they are compact: the next one finds its ranges anew", "compact_before", was, "compact_now", is)
		state.Compact, state.Ranges = r.state.Compact, nil
	}
	if state.Version = r.state.Version; is {
		r.metricRoom = state.Compact.MetricRoom
	}
	return strategy, nil
}
