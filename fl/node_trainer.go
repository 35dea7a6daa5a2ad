package fl

import (
	"context"

	"github.com/nfsa-fl/nfsa/privacy"
)

// Metrics are named numbers. The server learns their mean over the clients, weighted by
// examples. A client that has no value for one leaves it out, or gives NaN.
type Metrics = map[string]float64

// A Trainer is a client's model and data. Its methods are never called at the same time, and
// should return soon after ctx ends. An error or a panic costs the client that one task.
type Trainer interface {
	// Fit trains task.Parameters on the client's data.
	Fit(ctx context.Context, task Task) (Update, error)
	// Evaluate tests task.Parameters on the client's data.
	Evaluate(ctx context.Context, task Task) (Evaluation, error)
}

// An Initializer is a Trainer that can give a first model to a server that has none. That model
// travels unmasked, so a client that has already trained refuses to send one.
type Initializer interface {
	// InitialParameters is given a task without Parameters.
	InitialParameters(ctx context.Context, task Task) (Parameters, error)
}

// An ExampleClipper is a Trainer that declares that it clips by example, as a run whose unit is
// [privacy.Example] needs. Such a run calls ClipExamples in place of Fit and Evaluate.
type ExampleClipper interface {
	// ClipExamples must keep to the rules of [privacy.Examples]: the guarantee rests on that, and
	// nobody else can check it. No single example may make it fail.
	ClipExamples(ctx context.Context, task Task, step privacy.Step) (privacy.Examples, error)
}

// A Task is what the server asks of a client.
type Task struct {
	Round      int        // counted from 1
	Parameters Parameters // the global model: the trainer's own copy, which it may change and return
	Config     Config
	// Seed follows from the run's seed or charter, the round and the client's name. It is below 2^32, so
	// that any language's generator takes it. For an [ExampleClipper] it is secret and new instead.
	Seed uint64
	// Private is set under a privacy budget. A failure then reaches only the site's log, and a
	// trainer must not show it in another way, such as by ending the process.
	Private bool
}

// An Update is the result of [Trainer.Fit]. Its tensors are not copied, and must not change until the
// trainer is next called, or [Join] returns.
type Update struct {
	Parameters  Parameters // the task's names, types and shapes, in any order; one left out is not shared
	NumExamples int        // the client's weight in the mean; with 0 it declines the round
	Metrics     Metrics
}

// An Evaluation is the result of [Trainer.Evaluate]. The metrics "loss" and "accuracy" become
// the curves of the run.
type Evaluation struct {
	NumExamples int // with 0 the client declines
	Metrics     Metrics
}

// Decline returns an error whose reason the server is told. Any other error from a Trainer may
// hold private data, so its text goes only to the client's own log. Under a privacy budget the
// server is told nothing, and gets noise alone.
func Decline(reason string) error {
	return declined(reason)
}

type declined string

func (d declined) Error() string { return string(d) }
