package fl

import (
	"context"
	"errors"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/stage"
)

// mayFreeze reports whether every client that may get the task can read a layout with frozen tensors.
func (t *tally) mayFreeze() bool { return !t.evaluates() && t.allHave(wire.FeatureFreeze) }

// allHave reports whether every client that may get the task has a feature.
func (t *tally) allHave(feature string) bool {
	lacks := func(p *hub.Peer) bool { return !p.Has(feature) }
	return !slices.ContainsFunc(t.cohort, lacks) && !slices.ContainsFunc(t.busy, lacks)
}

// thaw mends the result of a sum that left out tensors which some client has changed after all, by
// a second sum of only those. If that fails, result stays as it is.
//
// The second sum needs every survivor of the first, or the two weights would differ by one client's.
func (r *run) thaw(ctx context.Context, first *attempt, settings stage.Settings, result *stage.Result) error {
	t := &tally{
		kind: first.kind, model: first.model, config: first.config, task: first.task, report: new(SumReport),
		cohort: first.survivors, slow: first.slow, needed: len(first.survivors), places: len(first.survivors), thawed: result,
	}
	t.task.Thaw, t.task.Committee = true, nil
	_, second, err := r.sumSecurely(ctx, t, settings)
	first.report.addTraffic(*t.report)
	switch {
	case err != nil && (ctx.Err() != nil || errors.As(err, new(fatal))):
		return err
	case err != nil:
		r.log.Warn("the second sum, of tensors that have thawed, failed", "round", t.task.Round, "reason", err)
		return nil
	}
	r.log.Info("frozen tensors have thawed, and a second sum has fetched them", "round", t.task.Round, "tensors", firstNames(result.Thawed))
	for i, each := range second.Tensors {
		if slices.Contains(result.Thawed, each.Name) {
			result.Tensors[i] = each
		}
	}
	result.Ranges, result.Thawed, result.Limited = second.Ranges, second.Thawed, max(result.Limited, second.Limited)
	result.Wrapped, result.Drowned = append(result.Wrapped, second.Wrapped...), append(result.Drowned, second.Drowned...)
	result.Coarse = append(result.Coarse, second.Coarse...)
	return nil
}
