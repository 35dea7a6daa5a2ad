package fl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/edition"
	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// checkVerifiable refuses a run whose steps the committee would not certify.
func (c ServerConfig) checkVerifiable(plan charter.Plan) error {
	if !c.Charter.Verifies() {
		return nil
	}
	recipe, err := recipeOf(plan)
	if err != nil {
		return err
	}
	var size int64
	for _, t := range c.Parameters {
		size += 6 * int64(t.Len()*max(t.DType.Size(), 4)) // its values, two moments, a carried error and the sum
	}
	switch {
	case c.Strategy != nil && !recipe.Describes(c.Strategy):
		return fmt.Errorf("the committee repeats each step by the built-in %q with the charter's options, and the server has another strategy or other options: "+
			"use that one, or make the charter without --verify", plan.Strategy)
	case len(c.Buffers) > 0 && len(plan.Buffers) == 0:
		return fmt.Errorf("the buffers are %q, but the charter has none, and the committee repeats each step by the charter: amend its plan", c.Buffers)
	case size > maxHeldBytes:
		return fmt.Errorf("a verified round would send each member up to %d bytes of the model, its state and its sum, and the limit is %d: make the charter without --verify", size, int64(maxHeldBytes))
	}
	return nil
}

// checkVerified refuses to resume a run whose certificates would be of no use under the charter.
func (s runState) checkVerified(next runState) error {
	switch {
	case next.Verified == nil:
		return nil
	case s.Verified == nil:
		return errors.New("it has rounds that were not verified, so no site would train on its model: keep its charter, or start a new study")
	case (s.Compact == nil) != (next.Compact == nil):
		return errors.New("its certified ranges are for another aggregation.compact than the charter now has: put that term back")
	}
	return nil
}

// checkStanding ends a run that its sites would not go on with.
func (r *run) checkStanding(round int) error {
	if r.state.Verified == nil {
		return nil
	}
	err := r.config.Charter.CheckStanding(*r.state.Verified, charter.State{Model: r.model.Model, Memory: r.stepper.memory()}, round)
	if breach, ok := errors.AsType[charter.Breach](err); ok && breach.Term == "verify.failures" {
		err = fmt.Errorf("%w. To go on, raise that term, have every site agree to the amended charter, and resume", err)
	}
	if err != nil {
		return fatal{fmt.Errorf("no site would train, because %w", err)}
	}
	return nil
}

// warnOfFailures follows a failed round, so that the end of a study does not come unannounced.
func (r *run) warnOfFailures() {
	if r.state.Verified != nil {
		r.log.Warn("a verified study ends once more rounds have failed than its charter allows",
			"failed", r.monitor.snapshot().Totals.Failed, "allowed", *r.config.Charter.TermsWithoutRoster().Verify.Failures)
	}
}

// An unmasked is a round's sum, for as long as its step is yet to be certified.
type unmasked struct {
	server *charter.Server
	result stage.Result
}

// stepVerified is [run.step] for a verified run. It tries the step as a member will, and keeps it once it is certified.
func (r *run) stepVerified(ctx context.Context, t *tally, report *Report) (*edition.Edition, error) {
	from := charter.State{Model: r.model.Model, Memory: r.stepper.memory()}
	next, steps, err := charteredStep(r.config.Charter, t.task.Round, from, t.unmasked.result)
	if err != nil {
		return nil, fatal{fmt.Errorf("strategy %q: %w", r.state.Strategy, err)}
	}
	claim, err := t.unmasked.server.Claim(t.unmasked.result, next)
	if err != nil {
		return nil, fatal{err}
	}
	standing, err := r.certify(ctx, t, claim, from)
	if err != nil {
		return nil, err
	}
	if err := r.stepper.restore(next.Model, next.Memory, r.config.compact()); err != nil {
		return nil, fatal{err}
	}
	r.state.Verified, report.Certificate = &standing, standing.Certificate
	return r.model.Next(t.task.Round, next.Model, steps), nil
}

// certify is a round's third exchange. A member that signed the last step still has its result, and is not sent that again.
func (r *run) certify(ctx context.Context, t *tally, claim *charter.Claim, from charter.State) (charter.Standing, error) {
	model, err := tensor.Encode(from.Model, nil)
	memory, memoryErr := tensor.Encode(from.Memory, nil)
	if err := cmp.Or(err, memoryErr); err != nil {
		return charter.Standing{}, fatal{err}
	}
	current := r.signers
	r.signers = nil
	var mu sync.Mutex
	var signers []*hub.Peer

	members, _ := r.members() // too few is an error below
	start, threshold := time.Now(), r.seats.Threshold
	exchange := r.hub.Ask(ctx, members, hub.Call{
		Kind: wire.KindCertify,
		Message: func(p *hub.Peer) (any, [][]byte) {
			header := wire.Certify{Round: t.task.Round, TimeoutMillis: t.task.TimeoutMillis}
			if slices.Contains(current, p) {
				return header, [][]byte{claim.Bytes()}
			}
			header.Model, header.Memory = wire.Pieces(model).Size(), wire.Pieces(memory).Size()
			return header, slices.Concat(model, memory, [][]byte{claim.Bytes()})
		},
		Timeout: r.config.RoundTimeout,
		Needed:  threshold,
		Excused: func(*hub.Peer) bool { return true }, // a threshold will do
		Reply:   wire.KindSignature,
		MaxBody: int64(charter.SignatureSize),
		Buffers: max(len(members), 1),
		Accept: func(p *hub.Peer, _ *wire.Message, signature []byte) error {
			mu.Lock()
			defer mu.Unlock()
			err := claim.Add(signature)
			if err == nil {
				signers = append(signers, p)
			}
			return err
		},
	})
	exchange.Wait(threshold, r.config.RoundTimeout)
	exchange.Wait(len(members), max(slowGrace, time.Since(start)/2))
	outcome := exchange.Close()

	report := t.report.Committee
	report.Signatures, report.Bytes = outcome.Accepted, report.Bytes+outcome.Sent+outcome.Received
	standing, err := claim.Standing()
	if err == nil { // then one that is only slow has not failed
		outcome.Failures = slices.DeleteFunc(outcome.Failures, func(f hub.Failure) bool { return !f.Declined() })
		r.signers = signers
	}
	if refusals := r.noteDropouts(t, "member did not certify the step", outcome.Failures); err != nil {
		return standing, fmt.Errorf("%w%s", err, firstReason(refusals))
	}
	return standing, nil
}
