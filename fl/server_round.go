package fl

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// fatal marks an error that another round would not mend.
type fatal struct{ error }

func (f fatal) Unwrap() error { return f.error }

// playRound trains, evaluates and saves one round. A round that fails is no error: it is
// reported, and leaves the model as it was.
func (r *run) playRound(ctx context.Context, round int) (Report, error) {
	report := Report{Version: historyVersion, Round: round, Status: RoundOK}
	start := time.Now()
	r.monitor.startRound(round)

	model, err := r.train(ctx, &report)
	switch {
	case ctx.Err() != nil && err != nil:
		return report, ctx.Err()
	case errors.As(err, new(fatal)):
		return report, fmt.Errorf("round %d: %w", round, err)
	case err != nil:
		model, report.Status, report.Error = r.model, RoundFailed, err.Error()
	}

	if last := round == r.config.Rounds; last || round%r.config.EvaluateEvery == 0 && report.Status == RoundOK {
		r.monitor.enter(PhaseEvaluate)
		r.evaluate(ctx, model, &report)
		// Stopping keeps a round's training rather than have its clients sum it twice, but the
		// last round must end with an evaluation, unless a charter forbids playing it again.
		if last && r.config.Charter == nil && ctx.Err() != nil && report.Evaluation.Error != "" {
			return report, ctx.Err()
		}
	}
	report.Phases = r.monitor.lap()
	report.Time, report.Seconds = time.Now().UTC().Truncate(time.Millisecond), seconds(time.Since(start))
	return report, r.commit(round, model, &report)
}

// train returns the next model.
func (r *run) train(ctx context.Context, report *Report) (Parameters, error) {
	if report.Round <= r.begun {
		return nil, errInterrupted
	}
	r.pause(ctx)
	if err := r.awaitQuorum(ctx, r.config.Aggregation.minSurvivors(), r.config.JoinTimeout); err != nil {
		return nil, err
	}
	config := Config{}
	maps.Copy(config, r.config.Config)
	if strategy, ok := r.config.Strategy.(Configurer); ok {
		strategy.Configure(report.Round, config)
	}

	r.monitor.enter(PhaseFit)
	t, err := r.newTally(wire.KindFit, report.Round, r.model, config, r.config.ClientsPerRound, &report.SumReport)
	if err != nil {
		return nil, err
	}
	mean, err := r.config.Aggregation.sum(ctx, r, t)
	if err != nil {
		return nil, err
	}
	if report.Limited > 0 {
		r.log.Warn("this mean is not FedAvg: some updates were far larger than any before, and counted with a lower weight",
			"round", report.Round, "limited", report.Limited)
	}
	if len(report.Coarse) > 0 {
		r.log.Warn("some tensors' changes were too small for the slots: more bits would help", "round", report.Round, "tensors", report.Coarse)
	}

	r.monitor.enter(PhaseUpdate)
	next, err := r.config.step(report.Round, r.model, mean)
	if err != nil {
		return nil, fatal{fmt.Errorf("strategy %q: %w", r.state.Strategy, err)}
	}
	return next, nil
}

// evaluate tests model on the clients. Its failure does not fail the round.
func (r *run) evaluate(ctx context.Context, model Parameters, report *Report) {
	report.Evaluation = new(SumReport)
	patience := min(r.config.JoinTimeout, hub.ReturnGrace)
	if report.Round == r.config.Rounds {
		patience = min(r.config.JoinTimeout, returnGrace)
	}
	err := r.awaitQuorum(ctx, r.config.Aggregation.minSurvivors(), patience)
	var t *tally
	if err == nil {
		t, err = r.newTally(wire.KindEvaluate, report.Round, model, r.config.Config, r.config.EvaluateClients, report.Evaluation)
	}
	if err == nil {
		_, err = r.config.Aggregation.sum(ctx, r, t)
	}
	if err != nil {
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

func seconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1e6 }
