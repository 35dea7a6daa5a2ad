package main

import (
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/tensor"
)

func init() {
	register("task.finish", finishTask)
	register("task.stopped", isStopped)
}

// A relay is the Trainer that passes each task to Python. A task that ends before Python is free
// never reaches it, and a result that comes too late is dropped.
type relay struct {
	tasks    chan *task
	gone     <-chan struct{} // closed once nobody will wait for Python
	client   int             // in a simulation
	log      *slog.Logger    // there too, for the failures that only a node's own log would show
	verified bool            // the node's charter is
	borrows  bool            // it is its job's only client, and its work never outlasts a task: see ticket
}

// trainer returns r with the methods that Python's client has.
func (r relay) trainer(clipsExamples bool) fl.Trainer {
	if clipsExamples {
		return clippingRelay{r}
	}
	return r
}

type task struct {
	fl.Task
	ctx      context.Context
	client   int
	verified bool
	borrows  bool // see ticket
	kind     string
	step     *stepOut     // only by example
	outcome  chan outcome // has room for one, so that Python never waits
}

type outcome struct {
	update   fl.Update
	examples privacy.Examples
	err      error
	secret   string // err's text, if the server is not told
}

func (r relay) Fit(ctx context.Context, t fl.Task) (fl.Update, error) {
	o := r.ask(ctx, task{Task: t, kind: "fit"})
	return o.update, o.err
}

func (r relay) Evaluate(ctx context.Context, t fl.Task) (fl.Evaluation, error) {
	o := r.ask(ctx, task{Task: t, kind: "evaluate"})
	return fl.Evaluation{NumExamples: o.update.NumExamples, Metrics: o.update.Metrics}, o.err
}

func (r relay) InitialParameters(ctx context.Context, t fl.Task) (fl.Parameters, error) {
	o := r.ask(ctx, task{Task: t, kind: "initial"})
	return o.update.Parameters, o.err
}

// A clippingRelay is the relay of a trainer that declares that it clips by example.
type clippingRelay struct{ relay }

func (r clippingRelay) ClipExamples(ctx context.Context, t fl.Task, step privacy.Step) (privacy.Examples, error) {
	o := r.ask(ctx, task{Task: t, kind: "clip_examples", step: new(stepOut(step))})
	return o.examples, o.err
}

func (r relay) ask(ctx context.Context, t task) outcome {
	t.ctx, t.client, t.verified, t.outcome = ctx, r.client, r.verified, make(chan outcome, 1)
	t.borrows = r.borrows && t.kind == "fit"
	select {
	case r.tasks <- &t:
	case <-ctx.Done():
		return outcome{err: ctx.Err()}
	case <-r.gone:
		return outcome{err: context.Canceled}
	}
	select { // Nothing can interrupt Python, so the client is busy until that returns.
	case o := <-t.outcome:
		if ctx.Err() != nil {
			return outcome{err: ctx.Err()}
		}
		if o.secret != "" && r.log != nil && !t.Private {
			r.log.Error("a trainer failed", "task", t.kind, "round", t.Round, "reason", o.secret)
		}
		return o
	case <-r.gone:
		return outcome{err: context.Canceled}
	}
}

type taskOut struct {
	Task       handle          `json:"task"`
	Client     int             `json:"client"`
	Kind       string          `json:"kind"`
	Round      int             `json:"round"`
	Seed       uint64          `json:"seed"`
	Config     fl.Config       `json:"config"`
	Parameters []tensor.Tensor `json:"parameters"`
	Private    bool            `json:"private"`
	Verified   bool            `json:"verified"`
	Step       *stepOut        `json:"step"`
}

// handOver gives Python the task's own copy of the model, which then lasts only for as long as Python holds it.
func (t *task) handOver() taskOut {
	model := slices.Clone(t.Parameters)
	clear(t.Parameters)
	return taskOut{hold(ticket{t.ctx, t.outcome, t.borrows}), t.client, t.kind, t.Round, t.Seed, t.Config, model, t.Private, t.verified, t.step}
}

// A ticket is what Python holds of a task.
type ticket struct {
	ctx     context.Context
	outcome chan outcome
	// borrows lets the runtime read a large update where Python has it. Python keeps that until its next
	// task or the job's end, by when the runtime is done with it.
	borrows bool
}

// leastBorrowed is the size below which copying an update costs too little to matter.
const leastBorrowed = 8 << 20

// take returns an update for the runtime, which reads it after the call. By then any other job in the
// process might be changing the same arrays.
func (t ticket) take(update []tensor.Tensor) []tensor.Tensor {
	size := 0
	for _, each := range update {
		size += len(each.Data)
	}
	if t.borrows && size >= leastBorrowed && runningJobs.Load() == 1 {
		return update
	}
	return cloned(update)
}

type taskRef struct {
	Task handle `json:"task"`
}

type stoppedOut struct {
	Stopped bool `json:"stopped"`
}

// isStopped reports whether a task's result would be dropped.
func isStopped(in taskRef) (stoppedOut, error) {
	t, err := lookup[ticket](in.Task)
	return stoppedOut{err == nil && t.ctx.Err() != nil}, err
}

type finishIn struct {
	examplesIn
	taskRef
	Parameters  []tensor.Tensor `json:"parameters"`
	NumExamples int             `json:"num_examples"`
	Metrics     metrics         `json:"metrics"`
	Decline     string          `json:"decline"` // the server is told
	Error       string          `json:"error"`   // the server is not
}

func finishTask(in finishIn) (struct{}, error) {
	t, err := lookup[ticket](in.Task)
	if err != nil {
		return struct{}{}, err
	}
	o := outcome{update: fl.Update{NumExamples: in.NumExamples, Metrics: in.Metrics}, examples: in.examples()}
	switch {
	case in.Decline != "":
		o.err = fl.Decline(in.Decline)
	case in.Error != "":
		o.err, o.secret = errors.New(in.Error), in.Error
	}
	o.update.Parameters, o.examples.Gradient = t.take(in.Parameters), cloned(o.examples.Gradient)
	select {
	case t.outcome <- o:
		return struct{}{}, nil
	default:
		return struct{}{}, errors.New("the task is finished already")
	}
}
