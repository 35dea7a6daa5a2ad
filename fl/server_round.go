package fl

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/edition"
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

	if r.evaluates(&report) {
		r.monitor.enter(PhaseEvaluate)
		r.evaluate(ctx, model, &report)
		// Stopping keeps a round's training rather than have its clients sum it twice, but the
		// last round must end with an evaluation, unless it may not be played again.
		if round == r.config.Rounds && !r.config.playsOnce() && ctx.Err() != nil && report.Evaluation.Error != "" {
			return report, ctx.Err()
		}
	}
	report.Phases, report.Epsilon = r.monitor.lap(), r.spent()
	report.Time, report.Seconds = time.Now().UTC().Truncate(time.Millisecond), seconds(time.Since(start))
	if err := r.judge(model.Model, &report); err != nil {
		return report, err
	}
	return report, r.commit(round, model, &report)
}

// train returns the next model.
func (r *run) train(ctx context.Context, report *Report) (*edition.Edition, error) {
	if report.Round <= r.begun {
		r.spend(false)
		if r.config.paysToEvaluate() && r.config.plan.Evaluates(report.Round) {
			r.spend(true)
		}
		return nil, errInterrupted
	}
	if err := r.checkStanding(report.Round); err != nil {
		return nil, err
	}
	r.pause(ctx)
	if err := r.awaitQuorum(ctx, r.config.needed(0), r.config.JoinTimeout); err != nil {
		return nil, err
	}
	config := Config{}
	maps.Copy(config, r.config.Config)
	if strategy, ok := r.config.Strategy.(Configurer); ok {
		strategy.Configure(report.Round, config)
	}

	r.monitor.enter(PhaseFit)
	t, err := r.newTally(ctx, wire.KindFit, report.Round, r.model, config, r.config.ClientsPerRound, &report.SumReport)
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
	if r.state.Verified != nil {
		return r.stepVerified(ctx, t, report)
	}
	return r.step(t, mean)
}

func seconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1e6 }
