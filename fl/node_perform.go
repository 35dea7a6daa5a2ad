package fl

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/shelf"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/internal/drill"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

var (
	errNothingToEvaluate = declined("it has no examples to evaluate on")
	errOtherTask         = declined("the server's offer is for another task")
)

// An offer is a [stage.Offer] or a [charter.Offer].
type offer interface {
	Round() *secagg.Round
	Private() *privacy.Layout
	Survey() bool
	Streams() bool
	Stream(c *secagg.Client, u quantize.Update) (*secagg.Stream, error)
	StreamPrivate(c *secagg.Client, contribution privacy.Contribution) (*secagg.Stream, error)
	Upload(dst []byte, c *secagg.Client, u quantize.Update) ([]byte, error)
	UploadPrivate(dst []byte, c *secagg.Client, contribution privacy.Contribution) ([]byte, error)
}

// An upload is a client's reply to a task.
type upload struct {
	header wire.Upload
	body   wire.Body
}

// A sealer turns a trainer's result into an upload.
type sealer func(Update) (upload, error)

// perform takes a task from the server's message to the upload. It checks the round before it
// trains. Its own errors hold no value of an update, so they are declines that the server may read.
func (c *client) perform(ctx context.Context, kind wire.Kind, header wire.Task, model shelf.Model) (upload, error) {
	if header.Thaw {
		return c.performThaw(kind, header, model)
	}
	task := Task{Round: header.Round, Seed: header.Seed, Config: Config{}}
	if len(header.Config) > 0 {
		if err := task.Config.UnmarshalJSON(header.Config); err != nil {
			return upload{}, Decline(err.Error())
		}
	}
	if kind == wire.KindInit {
		first, err := c.firstModel(ctx, task)
		return upload{body: first}, err
	}
	if kind == wire.KindFit && c.sitsOut(task.Round) {
		return upload{}, errSittingOut
	}

	if c.party != nil {
		return c.performChartered(ctx, kind, header, task, model)
	}
	switch header.Aggregation {
	case NFSA{}.name():
		o, err := c.acceptUnchartered(kind, header, model)
		if err != nil {
			return upload{}, refusal(err)
		}
		if o.Layout() == nil || o.Layout().Frozen() == nil || header.Surveyed {
			return c.trainFor(ctx, o, kind, header, task, model)
		}
		return c.train(ctx, kind, task, model, func(u Update) (upload, error) {
			c.kept = keepUpdate(header, model, o.Layout().Frozen(), u)
			return c.secureSealer(o, task.Seed)(u)
		})
	case Plain{}.name():
		seal, err := c.plainSealer(kind, model.Tensors)
		if err != nil {
			return upload{}, refusal(err)
		}
		return c.train(ctx, kind, task, model, seal)
	}
	return upload{}, Decline(fmt.Sprintf("it does not know the aggregation %.40q: upgrade nfsa there", header.Aggregation))
}

// trainFor answers an offer that has been accepted and paid for.
func (c *client) trainFor(ctx context.Context, o offer, kind wire.Kind, header wire.Task, task Task, model shelf.Model) (upload, error) {
	seal := c.secureSealer(o, task.Seed)
	switch {
	case o.Private() != nil:
		return c.trainPrivately(ctx, kind, task, model, o)
	case header.Surveyed:
		u, err := c.surveyed.recall(kind, header, model)
		if err != nil {
			return upload{}, err
		}
		return c.seal(ctx, seal, u)
	case o.Survey():
		return c.train(ctx, kind, task, model, func(u Update) (upload, error) {
			c.surveyed = &surveyedUpdate{taskOf(header, model), u}
			return seal(u)
		})
	}
	return c.train(ctx, kind, task, model, seal)
}

func (c *client) secureSealer(o offer, seed uint64) sealer {
	return func(u Update) (upload, error) {
		start := time.Now()
		spoiler, spoils := c.trainer.(drill.Spoiler)
		if o.Streams() && !spoils {
			stream, err := o.Stream(c.masker.Load(), u.quantized(seed))
			return upload{body: stream}, err
		}
		body, err := o.Upload(nil, c.masker.Load(), u.quantized(seed))
		if spoils && err == nil {
			spoiler.Spoil(drill.Find(body, o.Round().Label(), o.Round().Params().UploadSize()))
		}
		return upload{wire.Upload{MaskMicros: time.Since(start).Microseconds()}, wire.Pieces{body}}, err
	}
}

func (c *client) train(ctx context.Context, kind wire.Kind, task Task, model shelf.Model, seal sealer) (upload, error) {
	task.Parameters, c.trained = c.handOut(model), c.trained || kind == wire.KindFit
	result, err := c.callTrainer(ctx, kind, task)
	if err != nil {
		return upload{}, err
	}
	if kind == wire.KindFit {
		tidy(model.Size()) // the trainer may have left its copy for another
		defer model.Skim()()
	}
	return c.seal(ctx, seal, result)
}

// handOut returns the trainer's own copy of a model. From here on, nothing refers to its last update.
func (c *client) handOut(model shelf.Model) Parameters {
	c.kept, c.surveyed = nil, nil
	tidy(model.Size())
	return model.Copy()
}

func (c *client) seal(ctx context.Context, seal sealer, u Update) (upload, error) {
	c.sealing.Store(true)
	if err := ctx.Err(); err != nil { // a trainer that was cut short may have learnt nothing
		return upload{}, err
	}
	sealed, err := seal(u)
	return sealed, refusal(err)
}

func (c *client) callTrainer(ctx context.Context, kind wire.Kind, task Task) (Update, error) {
	if kind == wire.KindFit {
		return c.trainer.Fit(ctx, task)
	}
	evaluation, err := c.trainer.Evaluate(ctx, task)
	if err == nil && evaluation.NumExamples == 0 {
		err = errNothingToEvaluate
	}
	return Update{NumExamples: evaluation.NumExamples, Metrics: evaluation.Metrics}, err
}

func (c *client) plainSealer(kind wire.Kind, global Parameters) (sealer, error) {
	if err := c.checkPlain(); err != nil {
		return nil, err
	}
	if !c.config.AllowPlain {
		c.warnOnce("the server uses no secure aggregation: it sees this client's updates")
	}
	if kind == wire.KindEvaluate {
		global = nil
	}
	return func(u Update) (upload, error) { return plainUpload(u, global) }, nil
}

// parseUnchartered holds an offer against its task and the client's pins, and spends nothing.
func (c *client) parseUnchartered(kind wire.Kind, task wire.Task, model shelf.Model) (*stage.Offer, error) {
	offer, err := stage.ParseHashedOffer(task.Offer, model.Tensors, taskHash(model.Hash, task.Config))
	if err != nil {
		return nil, err
	}
	if offer.Number() != task.Round || offer.Evaluate() != (kind == wire.KindEvaluate) {
		return nil, errOtherTask
	}
	return offer, cmp.Or(c.config.checkRound(offer.Round(), task.Committee), c.checkPrivate(task, offer.Private()))
}

func (c *client) acceptUnchartered(kind wire.Kind, task wire.Task, model shelf.Model) (*stage.Offer, error) {
	offer, err := c.parseUnchartered(kind, task, model)
	if err != nil {
		return nil, err
	}
	if offer.Round().Params().Config().CollusionThreshold() == 1 && c.config.MinThreshold == 0 {
		c.warnOnce("one decryptor could unmask this client's updates together with the server: --min-threshold refuses that")
	}
	if sum := offer.Private(); sum != nil && !offer.Evaluate() && !c.warnedOfBudget {
		if warning := c.allowance.shortfall(sum.Plan(), task.Round); warning != "" {
			c.warnedOfBudget = true
			c.log.Warn(warning)
		}
	}
	return offer, c.allowance.Spend(offer.Private())
}

func (c *client) warnOnce(message string) {
	if c.warned != message {
		c.warned = message
		c.log.Warn(message)
	}
}

// firstModel fails closed: after a Fit, the weights that a trainer would hand out may be its own.
func (c *client) firstModel(ctx context.Context, task Task) (wire.Pieces, error) {
	initializer, ok := c.trainer.(Initializer)
	switch {
	case c.party != nil:
		return nil, refusal(charter.Breach{Term: "model.first", Detail: "the server asks this client for a first model"})
	case c.config.Cap != nil:
		return nil, Decline("it has a privacy budget, so it sends nothing without noise: give the server a first model")
	case !ok:
		return nil, Decline("its trainer has no initial parameters")
	case c.trained && !c.config.AllowPlain:
		return nil, Decline("it has trained already, so it sends no parameters unmasked")
	}
	c.kept, c.surveyed = nil, nil
	model, err := initializer.InitialParameters(ctx, task)
	if err != nil {
		return nil, err
	}
	if err := checkModel(model); err != nil {
		return nil, Decline(err.Error())
	}
	if size := modelBytes(model); size > maxHeldBytes {
		return nil, Decline(fmt.Sprintf("its first model has %d bytes, and a client may give at most %d", size, int64(maxHeldBytes)))
	}
	return tensor.Encode(model, nil)
}

// plainUpload is a client's half of the plain stage.
func plainUpload(update Update, model Parameters) (upload, error) {
	usable, omitted := update.quantized(0).Trim(maxPlainMetrics)
	if err := usable.Check(model); err != nil {
		return upload{}, err
	}
	shared, err := tensor.MatchSome(usable.Tensors, model)
	if err != nil {
		return upload{}, err
	}
	body, err := tensor.Encode(slices.DeleteFunc(shared, tensor.Tensor.Absent), nil)
	header := wire.Upload{NumExamples: update.NumExamples, Metrics: usable.Metrics, Omitted: omitted[:min(len(omitted), maxOmitted)]}
	return upload{header, wire.Pieces(body)}, err
}
