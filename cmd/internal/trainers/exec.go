package trainers

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/atomicfile"
	"github.com/nfsa-fl/nfsa/tensor"
)

// ExecOptions describe a trainer process.
type ExecOptions struct {
	// Command is a line for the system's shell.
	Command string
	// Timeout limits one task. With zero, the server's deadline is the only one.
	Timeout time.Duration
	// ClipsExamples declares that the process does the tasks of a run that protects each example.
	ClipsExamples bool
	// Output gets whatever the process prints besides its replies. It must be safe for concurrent use.
	Output io.Writer
	Logger *slog.Logger
}

// JoinExec trains with the process until the run is over, and then ends it and its children.
func JoinExec(ctx context.Context, options ExecOptions, config fl.NodeConfig) error {
	ctx, abandon := context.WithCancelCause(ctx)
	defer abandon(nil)
	t := &execTrainer{ExecOptions: options, left: ctx, abandon: abandon}
	// Starting now lets the process load its data while the client waits for the run to begin.
	if err := t.start(); err != nil {
		return err
	}
	defer t.close()
	go t.watchFirst(t.process) // ends with the process
	err := fl.Join(ctx, t.asDeclared(), config)
	if cause := context.Cause(ctx); errors.Is(cause, errCannotRun) {
		return cause
	}
	return err
}

var errCannotRun = errors.New("the shell cannot run the trainer")

// exitGrace is the time that a process has to end by itself once its input is closed.
const exitGrace = 5 * time.Second

type execTrainer struct {
	ExecOptions
	abandon func(error)     // leaves the run
	left    context.Context // ends then

	process *process // nil after a fault
	lastID  int
}

func (t *execTrainer) Fit(ctx context.Context, task fl.Task) (fl.Update, error) {
	return t.do(ctx, request{Task: taskFit}, task)
}

func (t *execTrainer) Evaluate(ctx context.Context, task fl.Task) (fl.Evaluation, error) {
	result, err := t.do(ctx, request{Task: taskEvaluate}, task)
	return fl.Evaluation{NumExamples: result.NumExamples, Metrics: result.Metrics}, err
}

func (t *execTrainer) InitialParameters(ctx context.Context, task fl.Task) (fl.Parameters, error) {
	result, err := t.do(ctx, request{Task: taskInitial}, task)
	return result.Parameters, err
}

// A fault is a failure after which the process cannot be trusted with another task.
type fault struct {
	kind   string // all that the server is told: the detail may hold private data
	detail error
}

func (f fault) Error() string { return fmt.Sprintf("the trainer %s: %v", f.kind, f.detail) }

func nonsense(detail error) error { return fault{"returned nonsense", detail} }

// do completes r with the task. The result's Parameters are the tensors of its output.
func (t *execTrainer) do(ctx context.Context, r request, task fl.Task) (fl.Update, error) {
	if t.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, t.Timeout, errTimeout)
		defer cancel()
	}
	result, err := t.attempt(ctx, r, task)
	if errors.Is(err, errRetired) {
		t.stop()
		result, err = t.attempt(ctx, r, task)
	}
	if f, ok := errors.AsType[fault](err); ok {
		t.stop()
		if err := t.left.Err(); err != nil {
			return fl.Update{}, err
		}
		t.Logger.Warn("the trainer "+f.kind+": this client has no result for the task, and restarts it for the next",
			"round", task.Round, "task", r.Task, "error", f.detail)
		return fl.Update{}, fl.Decline("its trainer " + f.kind)
	}
	return result, err
}

func (t *execTrainer) attempt(ctx context.Context, r request, task fl.Task) (fl.Update, error) {
	if t.process == nil {
		if err := t.start(); err != nil {
			return fl.Update{}, err
		}
	}
	// Each task has files of its own, so that no stale output is read, and no input changes under
	// a process that has mapped it.
	t.lastID++
	r.Version, r.ID, r.Round, r.Seed, r.Config = version, t.lastID, task.Round, task.Seed, task.Config
	if r.Task != taskInitial {
		r.Input = filepath.Join(t.process.dir, fmt.Sprintf("input-%d.safetensors", r.ID))
		defer os.Remove(r.Input)
		if err := writeModel(r.Input, task.Parameters); err != nil {
			return fl.Update{}, fault{"could not be given the model", err}
		}
	}
	if r.Task != taskEvaluate {
		r.Output = filepath.Join(t.process.dir, fmt.Sprintf("output-%d.safetensors", r.ID))
		defer os.Remove(r.Output)
	}
	line, err := t.process.ask(ctx, r, t.left.Done())
	if err != nil {
		return fl.Update{}, err
	}
	result, err := parseReply(line, r)
	if err != nil || r.Output == "" || r.Task == taskFit && result.NumExamples == 0 {
		return result, err
	}
	result.Parameters, err = readOutput(r, task.Parameters)
	return result, err
}

func (t *execTrainer) start() (err error) {
	if t.process, err = startProcess(t.Command, t.Output); err != nil {
		return fmt.Errorf("starting the trainer: %w", err)
	}
	return nil
}

// watchFirst tells of a mistake in the command at once, and not only when the run begins. An exit
// during a task is a crash whatever its code: under a budget, leaving would tell the server of it.
func (t *execTrainer) watchFirst(p *process) {
	<-p.exited
	switch {
	case p.asked.Load():
	case slices.Contains(notFoundCodes, p.status.ExitCode()):
		t.abandon(fmt.Errorf("%w %q (%v): check --exec", errCannotRun, t.Command, p.status))
	case !p.dismissed.Load():
		t.Logger.Warn("the trainer ended before its first task: check --exec", "status", p.status.String())
	}
}

func (t *execTrainer) stop() {
	if t.process != nil {
		t.process.kill()
		t.process = nil
	}
}

func (t *execTrainer) close() {
	if t.process != nil {
		t.process.dismiss(exitGrace)
	}
	t.stop()
}

func writeModel(path string, model fl.Parameters) error {
	pieces, err := tensor.Encode(model, nil)
	if err != nil {
		return err
	}
	return atomicfile.WriteUnsynced(path, atomicfile.Pieces(pieces...))
}

// readOutput leaves it to the runtime to compare the tensors with the model's, name by name.
func readOutput(r request, model fl.Parameters) (fl.Parameters, error) {
	info, err := os.Stat(r.Output)
	if err != nil || !info.Mode().IsRegular() {
		return nil, nonsense(errors.New(`it replied without having written the file that "output" names`))
	}
	limit := int64(16 << 20) // for the header
	if r.byExample() {
		limit += maxExampleBytes
	}
	for _, t := range model {
		limit += 8 * int64(t.Len())
	}
	if model != nil && info.Size() > limit {
		return nil, nonsense(fmt.Errorf("its output has %d bytes, far more than the model", info.Size()))
	}
	load := tensor.Load
	if model == nil {
		load = fl.LoadModel
	}
	tensors, err := load(r.Output)
	if err != nil {
		return nil, nonsense(err)
	}
	if r.byExample() {
		return tensors, checkExampleNames(tensors)
	}
	return tensors, nil
}
