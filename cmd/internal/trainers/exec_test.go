//go:build unix

package trainers

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log/slog"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// prelude lets a script read a request with next, and answer it with reply.
const prelude = `
next() { read -r request && id=$(echo "$request" | sed 's/.*"id":\([0-9]*\).*/\1/'); }
reply() { echo "{\"nfsa-reply\":$id,\"num-examples\":$1}"; }
`

var task = fl.Task{Round: 1, Parameters: fl.Parameters{tensor.New("w", []int{1}, []float32{1})}}

// start also returns the trainer's output, and a function after which that ends with the last
// process to hold it open.
func start(t *testing.T, script string) (_ *execTrainer, output *bufio.Reader, release func()) {
	reader, writer, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	tr := &execTrainer{ExecOptions: ExecOptions{Command: prelude + script, Output: writer, Logger: slog.New(slog.DiscardHandler)}, left: t.Context()}
	t.Cleanup(func() {
		tr.stop()
		writer.Close()
		reader.Close()
	})
	if err := reader.SetReadDeadline(time.Now().Add(time.Minute)); err != nil {
		t.Fatal(err)
	}
	return tr, bufio.NewReader(reader), func() { writer.Close() }
}

func evaluates(t *testing.T, tr *execTrainer, want int) {
	t.Helper()
	if got, err := tr.Evaluate(t.Context(), task); got.NumExamples != want || err != nil {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestOneProcessDoesAllTasksAndEndsWithItsInput(t *testing.T) {
	tr, output, release := start(t, `n=0; while next; do n=$((n+1)); echo "task $n"; reply $n; done; echo bye >&2`)
	evaluates(t, tr, 1)
	evaluates(t, tr, 2)
	tr.close()
	release()
	if got, err := io.ReadAll(output); string(got) != "task 1\ntask 2\nbye\n" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestAProcessMayExitAfterEachTask(t *testing.T) {
	tr, _, _ := start(t, `next; reply 5`)
	for range 3 {
		evaluates(t, tr, 5)
	}
}

func TestALongLineIsNotAReply(t *testing.T) {
	tr, _, _ := start(t, `next; head -c 3000000 /dev/zero; echo; reply 1`)
	tr.Output = io.Discard
	evaluates(t, tr, 1)
}

func TestFitNeedsItsOutputUnlessItHasNoExamples(t *testing.T) {
	tr, _, _ := start(t, `next; reply 0; next; reply 1`)
	if got, err := tr.Fit(t.Context(), task); got.NumExamples != 0 || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	if _, err := tr.Fit(t.Context(), task); err == nil || !strings.Contains(err.Error(), "nonsense") {
		t.Errorf("got %v", err)
	}
}

func TestAHungProcessIsKilledWithItsChildren(t *testing.T) {
	tr, output, release := start(t, `trap '' INT TERM; sleep 600 & echo ready; sleep 600`)
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		_, _ = output.ReadString('\n')
		cancel()
	}()
	if _, err := tr.Evaluate(ctx, task); err == nil || err.Error() != "its trainer gave no reply in time" {
		t.Errorf("got %v", err)
	}
	release()
	if _, err := io.ReadAll(output); err != nil {
		t.Errorf("a child is still running: %v", err)
	}
}

func TestALateProcessFinishesItsTaskAndTakesTheNext(t *testing.T) {
	tr, _, _ := start(t, `n=0; while next; do n=$((n+1)); sleep 0.05; reply $n; done`)
	ctx, cancel := context.WithCancelCause(t.Context())
	cancel(fl.ErrEnough)
	if _, err := tr.Evaluate(ctx, task); !errors.Is(err, fl.ErrEnough) {
		t.Errorf("got %v", err)
	}
	evaluates(t, tr, 2)
}

func TestChildrenAndFilesEndWithAKilledClient(t *testing.T) {
	for name, c := range map[string]struct {
		script   string
		stopping bool // the client is killed halfway through stopping its trainer
	}{
		"idle":          {`sleep 600 & next; reply 1; wait`, false},
		"writing files": {`next; reply 1; dir=${request#*'"input":"'}; dir=${dir%%/input-*}; while :; do true >"$dir/output"; done 2>/dev/null`, false},
		"being stopped": {`sleep 600 & next; reply 1; wait`, true},
	} {
		tr, _, _ := start(t, c.script)
		evaluates(t, tr, 1)
		p := tr.process
		if c.stopping {
			_ = syscall.Kill(-p.family.watchdog.cmd.Process.Pid, syscall.SIGKILL)
		}
		p.family.watchdog.lifeline.Close() // as the system does for a process that it kills
		p.family.sweeper.release()
		select {
		case <-p.exited:
		case <-time.After(time.Minute):
			t.Fatalf("%s: the trainer is still running", name)
		}
		if _, err := os.Stat(p.dir); err == nil {
			t.Errorf("%s: its folder is still there", name)
		}
	}
}
