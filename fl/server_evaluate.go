package fl

import (
	"context"
	"errors"
	"maps"

	"github.com/nfsa-fl/nfsa/fl/internal/edition"
	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// evaluates reports whether a round ends with an evaluation.
func (r *run) evaluates(report *Report) bool {
	if r.config.paysToEvaluate() && !r.config.plan.Evaluates(report.Round) {
		return false
	}
	return report.Round == r.config.Rounds || report.Round%r.config.EvaluateEvery == 0 && report.Status == RoundOK
}

// evaluate tests model. Its failure does not fail the round.
func (r *run) evaluate(ctx context.Context, model *edition.Edition, report *Report) {
	report.Evaluation = new(SumReport)
	test := r.evaluateOnClients
	if r.config.Evaluator != nil {
		test = r.evaluateCentrally
	}
	if err := test(ctx, report.Round, model, report.Evaluation); err != nil {
		if ctx.Err() != nil {
			err = errors.New("the run was stopped")
		}
		report.Evaluation.Error = err.Error()
		r.log.Warn("evaluation failed", "round", report.Round, "reason", err)
		return
	}
	if loss, ok := report.Evaluation.Metrics["loss"]; ok {
		report.Loss = &loss
	}
	if accuracy, ok := report.Evaluation.Metrics["accuracy"]; ok {
		report.Accuracy = &accuracy
	}
}

func (r *run) evaluateOnClients(ctx context.Context, round int, model *edition.Edition, report *SumReport) error {
	if r.config.plan != nil && round <= r.begun {
		return errInterrupted
	}
	patience := min(r.config.JoinTimeout, hub.ReturnGrace)
	if round == r.config.Rounds {
		patience = min(r.config.JoinTimeout, returnGrace)
	}
	if err := r.awaitQuorum(ctx, r.config.needed(0), patience); err != nil {
		return err
	}
	t, err := r.newTally(ctx, wire.KindEvaluate, round, model, r.config.Config, r.config.EvaluateClients, report)
	if err != nil {
		return err
	}
	_, err = r.config.Aggregation.sum(ctx, r, t)
	return err
}

func (r *run) evaluateCentrally(ctx context.Context, round int, model *edition.Edition, report *SumReport) (err error) {
	defer contain(&err)
	report.Central = true
	result, err := r.config.Evaluator(ctx, Task{Round: round, Parameters: clone(model.Model), Config: maps.Clone(r.config.Config)})
	if err != nil {
		return err
	}
	usable, omitted := Update{NumExamples: 1, Metrics: result.Metrics}.quantized(0).Trim(maxPlainMetrics)
	report.NumExamples, report.Metrics, report.OmittedMetrics = int64(result.NumExamples), usable.Metrics, omitted[:min(len(omitted), maxOmitted)]
	return nil
}
