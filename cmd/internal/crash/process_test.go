//go:build unix

package crash

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
)

// patience is how long a test waits for anything. Only a failing one waits that long.
const patience = time.Minute

var flServer, flClient string

func TestMain(m *testing.M) {
	beTrainerIfAsked()
	dir, err := os.MkdirTemp("", "nfsa-crash-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	if output, err := exec.Command("go", "build", "-o", dir, "../../fl-server", "../../fl-client").CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v\n%s", err, output))
	}
	flServer, flClient = filepath.Join(dir, "fl-server"), filepath.Join(dir, "fl-client")
	m.Run()
}

// dependOnSources shows the test cache, which knows only the files that a test looks at, those
// behind the binaries.
var dependOnSources = sync.OnceFunc(func() {
	for _, dir := range []string{"charter", "cmd", "datasets", "fl", "internal", "models", "privacy", "quantize", "secagg", "stage", "tensor"} {
		_ = filepath.WalkDir(filepath.Join("..", "..", "..", dir), func(_ string, _ fs.DirEntry, err error) error { return err })
	}
})

// A process ends with its test at the latest.
type process struct {
	t    *testing.T
	cmd  *exec.Cmd
	log  string // the file with its standard output and error
	done chan struct{}
}

func start(t *testing.T, words ...string) *process {
	t.Helper()
	dependOnSources()
	dir := t.TempDir()
	p := &process{t: t, cmd: exec.Command(words[0], words[1:]...), log: filepath.Join(dir, "log"), done: make(chan struct{})}
	log, err := os.Create(p.log)
	must(t, err)
	defer log.Close()
	p.cmd.Stdout, p.cmd.Stderr = log, log
	p.cmd.Env = append(os.Environ(), "TMPDIR="+filepath.Dir(flServer), "NFSA_STATUS=off")
	must(t, p.cmd.Start())
	go func() {
		defer close(p.done)
		_ = p.cmd.Wait() // exits reads the result
	}()
	t.Cleanup(p.kill)
	return p
}

// kill is kill -9. It may be called from any goroutine, and returns once the process has gone.
func (p *process) kill() {
	_ = p.cmd.Process.Kill() // it may have gone already
	<-p.done
}

// killed is the code that exits takes for a process that a signal ended.
const killed = -1

func (p *process) exits(code int) *process {
	p.t.Helper()
	select {
	case <-p.done:
	case <-time.After(patience):
		p.t.Fatalf("%v is still running:\n%s", p.cmd, p.output())
	}
	if p.cmd.ProcessState.ExitCode() != code {
		p.t.Fatalf("%v ended with %v, want code %d:\n%s", p.cmd, p.cmd.ProcessState, code, p.output())
	}
	return p
}

func (p *process) output() string { return string(read(p.t, p.log)) }

// await returns the first n matches of pattern in the output, once they are there.
func (p *process) await(n int, pattern string) []string {
	p.t.Helper()
	compiled := regexp.MustCompile(pattern)
	for deadline, over := time.After(patience), false; ; {
		if matches := compiled.FindAllString(p.output(), n); len(matches) == n {
			return matches
		} else if over {
			p.t.Fatalf("%v printed %q %d times, want %d:\n%s", p.cmd, pattern, len(matches), n, p.output())
		}
		select {
		case <-p.done:
			over = true
		case <-deadline:
			over = true
		case <-time.After(2 * time.Millisecond):
		}
	}
}

func history(t *testing.T, dir string) (reports []fl.Report) {
	t.Helper()
	for line := range strings.Lines(string(read(t, filepath.Join(dir, "history.jsonl")))) {
		var r fl.Report
		must(t, json.Unmarshal([]byte(line), &r))
		reports = append(reports, r)
	}
	return reports
}

func read(t *testing.T, path string) []byte {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return data
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
