package fl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/shelf"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/privacy"
)

var (
	errLate      = errors.New("the trainer had not finished by the fixed time of the upload: give --upload-after more")
	errNoClipper = errors.New("the run protects single examples, and this client's trainer does not declare that it clips by example")
)

// checkTrainer refuses at the start one that could serve no round, which the others would pay for.
func (c NodeConfig) checkTrainer(trainer Trainer) error {
	_, clips := trainer.(ExampleClipper)
	if plan := c.Charter.Privacy(); !clips && (plan != nil && plan.Unit == privacy.Example || c.Cap != nil && c.Cap.Unit == privacy.Example) {
		return errNoClipper
	}
	return nil
}

// checkPrivate refuses, before anything is spent, a sum that this client cannot serve. sum is nil
// if it has no noise. No reason depends on the client's data.
func (c *client) checkPrivate(header wire.Task, sum *privacy.Layout) error {
	_, clips := c.trainer.(ExampleClipper)
	switch after := c.config.UploadAfter; {
	case sum != nil && sum.Charge().Unit == privacy.Example && !clips:
		return errNoClipper
	case sum == nil && after != 0:
		return errors.New("it uploads at a fixed time, which needs a run with a privacy budget")
	case after >= timeout(header.TimeoutMillis):
		return fmt.Errorf("it uploads %v after a task, and the round's timeout is %v", after, timeout(header.TimeoutMillis))
	}
	return nil
}

// trainPrivately sends noise whatever becomes of the training, so that the server cannot tell.
func (c *client) trainPrivately(ctx context.Context, kind wire.Kind, task Task, model shelf.Model, o offer) (upload, error) {
	c.trained = true
	task.Parameters, task.Private = c.handOut(model), true
	log := c.log.With("task", kind.String(), "round", task.Round)
	contribution, err := c.onTime(ctx, func(ctx context.Context) (privacy.Contribution, error) {
		defer model.Rest() // this may outlast its task
		return c.contribute(ctx, kind, task, model, o.Private())
	})
	if ctx.Err() != nil {
		return upload{}, ctx.Err()
	}
	if err != nil {
		log.Error("sending noise alone, and the server cannot tell", "reason", err)
	}
	body, err := c.maskPrivately(o, contribution)
	plan := o.Private().Plan()
	log.Info("privacy spent", "epsilon", c.spentEpsilon(), "run_budget", plan.Epsilon, "unit", string(plan.Unit))
	return upload{body: body}, refusal(err)
}

// maskPrivately puts a long upload on disk. Noise is slow to draw, and would hold up the clients behind this one.
func (c *client) maskPrivately(o offer, contribution privacy.Contribution) (wire.Body, error) {
	if !o.Streams() {
		body, err := o.UploadPrivate(nil, c.masker.Load(), contribution)
		return wire.Pieces{body}, err
	}
	stream, err := o.StreamPrivate(c.masker.Load(), contribution)
	if err != nil {
		return nil, err
	}
	return c.spool(stream)
}

// contribute returns the zero contribution with any error.
func (c *client) contribute(ctx context.Context, kind wire.Kind, task Task, model shelf.Model, sum *privacy.Layout) (none privacy.Contribution, err error) {
	defer contain(&err)
	if clipper, ok := c.trainer.(ExampleClipper); ok && sum.Charge().Unit == privacy.Example {
		// Under a known seed, one more example would change what dropout does to all after it.
		task.Seed = uint64(rand.Uint32()) // the runtime's generator is ChaCha8, keyed by the system
		examples, err := clipper.ClipExamples(ctx, task, sum.Step())
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return none, err
		}
		return sum.FromExamples(examples)
	}
	result, err := c.callTrainer(ctx, kind, task)
	if c.config.UploadAfter == 0 { // otherwise this may outlast its task
		c.sealing.Store(true)
	}
	switch {
	case errors.Is(err, errNothingToEvaluate):
		return none, nil
	case err != nil || ctx.Err() != nil:
		return none, cmp.Or(err, ctx.Err())
	case result.NumExamples == 0:
		return none, errors.New("the client has no examples: num-examples is 0")
	}
	tidy(model.Size())
	defer model.Skim()()
	return sum.FromClient(result.Parameters, result.Metrics)
}

// onTime returns work's result, with UploadAfter at just that time. Work that is late is left to
// end by itself, and the next waits for it.
func (c *client) onTime(ctx context.Context, work func(context.Context) (privacy.Contribution, error)) (privacy.Contribution, error) {
	if c.config.UploadAfter == 0 {
		return work(ctx)
	}
	ctx, cancel := context.WithDeadline(ctx, c.arrived.Add(c.config.UploadAfter))
	defer cancel()
	var contribution privacy.Contribution
	done := make(chan error, 1)
	select {
	case c.timed <- struct{}{}:
		go func() {
			defer func() { <-c.timed }()
			var err error
			contribution, err = work(ctx)
			done <- err
		}()
	case <-ctx.Done():
	}
	<-ctx.Done()
	select {
	case err := <-done:
		if !errors.Is(err, context.DeadlineExceeded) {
			return contribution, err
		}
	default:
	}
	return privacy.Contribution{}, errLate
}

func (c *client) spentEpsilon() float64 {
	if c.party != nil {
		return c.party.Spent()
	}
	return c.allowance.Spent()
}

// checkPrivacy refuses settings for privacy that cannot hold.
func (c NodeConfig) checkPrivacy() error {
	switch {
	case c.AllowPlain && (c.Cap != nil || c.UploadAfter != 0):
		return errors.New("an unmasked result has no privacy: leave out --allow-plain, or --max-epsilon and --upload-after")
	case c.UploadAfter != 0 && c.Charter != nil && c.Charter.Privacy() == nil:
		return errors.New("uploading at a fixed time needs a privacy budget, and the charter has none")
	case c.Cap != nil && c.Charter != nil:
		if err := cmp.Or(c.Cap.Check(), c.Cap.Covers(c.Charter.Privacy())); err != nil {
			return fmt.Errorf("under this charter, %w", err)
		}
	case c.Cap != nil:
		if err := c.Cap.Check(); err != nil {
			return err
		}
	}
	return within("time of the upload", c.UploadAfter, time.Duration(0), maxTimeout)
}
