package trainers

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
)

const maxLine = 1 << 20 // a longer line is never a reply

// errRetired means that a process which has done a task ended with status 0 before it replied to
// the next. That is how a script that handles a single task behaves, so it is no fault.
var errRetired = errors.New("the trainer exited between tasks")

var errTimeout = errors.New("--exec-timeout")

// A process is one life of the trainer, with a private folder that ends with it.
type process struct {
	dir      string
	family   *family
	requests io.WriteCloser
	replies  chan []byte

	asked, replied, dismissed atomic.Bool

	exited chan struct{} // closed once the process has ended and its output is read
	status *os.ProcessState
}

func startProcess(command string, output io.Writer) (_ *process, err error) {
	dir := filepath.Join(os.TempDir(), "nfsa-exec-"+rand.Text())
	// Two places keep a second reply to one request, which must be noticed. More are dropped.
	p := &process{dir: dir, replies: make(chan []byte, 2), exited: make(chan struct{})}
	lines, stdout := io.Pipe()
	cmd := shell(command)
	cmd.Env = append(os.Environ(), "PYTHONUNBUFFERED=1") // forgives a reply that is not flushed
	cmd.Stdout, cmd.Stderr = stdout, output
	cmd.WaitDelay = time.Second // a child that outlives the process may hold its output open
	if p.requests, err = cmd.StdinPipe(); err == nil {
		p.family, err = startFamily(cmd, dir)
	}
	if err != nil {
		return nil, err
	}

	// Both goroutines end with the process.
	go func() {
		_ = cmd.Wait() // the status says it all
		p.status = cmd.ProcessState
		stdout.Close()
	}()
	go func() {
		defer close(p.exited)
		p.sort(lines, output)
	}()
	return p, nil
}

// sort passes replies to ask, and everything else to output.
func (p *process) sort(stdout io.Reader, output io.Writer) {
	lines := bufio.NewReaderSize(stdout, maxLine)
	for {
		line, err := lines.ReadSlice('\n')
		if replyKey.Match(line) {
			select {
			case p.replies <- bytes.Clone(line):
			default:
			}
		} else if len(line) > 0 {
			_, _ = output.Write(line) // training does not depend on it
		}
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return
		}
	}
}

// ask sends a request and returns the next line that looks like a reply. left is closed when the
// client leaves its run.
func (p *process) ask(ctx context.Context, r request, left <-chan struct{}) ([]byte, error) {
	p.asked.Store(true)
	// A process that does not read blocks the write until it is killed, and one that has ended is
	// noticed below.
	go func() { _ = json.NewEncoder(p.requests).Encode(r) }()

	select {
	case line := <-p.replies:
		p.replied.Store(true)
		return line, nil
	case <-ctx.Done():
		if errors.Is(context.Cause(ctx), fl.ErrEnough) {
			return nil, p.awaitLate(left)
		}
		return nil, fault{"gave no reply in time", fmt.Errorf(`no line with "nfsa-reply" came before %s`, ending(ctx))}
	case <-p.exited:
	}
	switch {
	case len(p.replies) > 0:
		p.replied.Store(true)
		return <-p.replies, nil
	case p.replied.Load() && p.status.Success():
		return nil, errRetired
	}
	return nil, fault{"crashed", fmt.Errorf("it ended without a reply (%v)", p.status)}
}

// lateGrace is the time that a process has to finish a task that has closed without it. To start anew
// takes seconds, which would make it late for a short round again.
const lateGrace = 10 * time.Second

// awaitLate returns fl.ErrEnough if the process can take another task, and otherwise a fault.
func (p *process) awaitLate(left <-chan struct{}) error {
	select {
	case <-p.replies:
		p.replied.Store(true)
		return fl.ErrEnough
	case <-p.exited:
	case <-left:
	case <-time.After(lateGrace):
	}
	return fault{"was too slow", fl.ErrEnough}
}

func ending(ctx context.Context) string {
	if errors.Is(context.Cause(ctx), errTimeout) {
		return errTimeout.Error()
	}
	return "the server's deadline, its next task or the loss of the connection"
}

// dismiss closes the process's input, and gives it some time to end.
func (p *process) dismiss(grace time.Duration) {
	p.dismissed.Store(true)
	p.requests.Close()
	select {
	case <-p.exited:
	case <-time.After(grace):
	}
}

// kill ends the process and its children, and removes its folder.
func (p *process) kill() {
	p.family.kill()
	p.dismiss(exitGrace)
	os.RemoveAll(p.dir)
}
