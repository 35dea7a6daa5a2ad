package fl

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/checkpoint"
	"github.com/nfsa-fl/nfsa/fl/internal/edition"
	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/stage"
)

// A run is the round loop and all that it works on. One goroutine owns it.
type run struct {
	config  ServerConfig
	log     *slog.Logger
	monitor *monitor
	finish  *atomic.Bool // see Server.Finish
	hub     *hub.Hub
	folder  *checkpoint.Folder // nil if nothing is saved

	round int              // the last finished one
	model *edition.Edition // replaced, never changed: tasks on their way out still refer to it
	state runState

	stepper *stepper
	signers []*hub.Peer // in a verified run, the members that hold the model and the stepper's memory

	seats charter.Committee // the charter's, if there is one
	begun int               // in a run that plays no round twice, the last round that an earlier process sent tasks for

	planted []string // a simulation's attackers, who are in every cohort

	failures   int // rounds in a row
	strikes    stage.Strikes
	metricRoom int                // of an upload, once a round has needed more than the default
	warned     map[[2]string]bool // a message, and a metric or tensor that it has named
}

// play runs the remaining rounds.
func (r *run) play(ctx context.Context) (err error) {
	defer contain(&err)
	if r.over() {
		r.log.Info("the run had already finished", "rounds", r.round)
		r.awaitReturn(ctx, hub.ReturnGrace)
		return nil
	}
	if err := r.gather(ctx); err != nil {
		return err
	}
	if r.model == nil {
		if err := r.askForModel(ctx); err != nil {
			return err
		}
	}
	if err := r.reviewPrivacy(); err != nil {
		return err
	}

	for !r.over() {
		report, err := r.playRound(ctx, r.round+1)
		if err != nil {
			return err
		}
		r.announce(report)
		if err := cmp.Or(r.checkFresh(report), r.checkGoal(report)); err != nil {
			return err
		}
		if report.Status == RoundOK {
			r.failures = 0
		} else if report.Round <= r.begun && r.config.Rounds > 1 {
			continue // the fault was the last process's
		} else if r.failures++; r.failures == min(r.config.MaxFailures, r.config.Rounds) {
			return r.blameFirstModel(fmt.Errorf("%s failed, the last because %s", count(r.failures, "round")+inARow(r.failures), report.Error))
		}
	}
	return nil
}

// over reports whether no round is left to play.
func (r *run) over() bool {
	if r.round >= r.config.Rounds {
		return true
	}
	reason := r.stalled()
	if reason == "" && r.finish.Load() {
		reason = "it was told to finish"
	}
	if reason != "" {
		r.log.Info("the run ends early", "round", r.round, "reason", reason)
		r.monitor.update(func() { r.monitor.status.EndedEarly = reason })
	}
	return reason != ""
}

func (r *run) announce(report Report) {
	r.monitor.record(report)
	if report.Status == RoundOK {
		r.log.Info("round done", "round", report.Round, "clients", report.Clients, "seconds", report.Seconds)
	} else {
		r.log.Warn("round failed: the model is unchanged", "round", report.Round, "reason", report.Error)
		r.warnOfFailures()
	}
	if r.config.OnRound != nil {
		r.config.OnRound(report)
	}
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func inARow(n int) string {
	if n == 1 {
		return ""
	}
	return " in a row"
}
