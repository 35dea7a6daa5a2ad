//go:build unix

package cmd_test

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
)

// patience is how long a script waits for anything. Only a failing one waits that long.
const patience = time.Minute

// A job is a process in the background. Unlike testscript's own, its output can be read while it
// runs, it takes any signal, and its exit code can be checked.
type job struct {
	cmd  *exec.Cmd
	done chan struct{}
}

type (
	jobs    map[string]*job
	jobsKey struct{}
)

// start NAME PROGRAM ARGS... starts a job whose standard output and error go to NAME.log.
func start(ts *testscript.TestScript, args []string) {
	log, err := os.Create(ts.MkAbs(args[0] + ".log"))
	ts.Check(err)
	defer log.Close()
	environment := ts.MkAbs(args[0] + ".env") // testscript gives its variables only to its own processes
	ts.Check(ts.Exec("sh", "-c", `export -p > "$0"`, environment))
	j := &job{cmd: exec.Command("sh", append([]string{"-c", `. "$0"; exec "$@"`, environment}, args[1:]...)...), done: make(chan struct{})}
	j.cmd.Env = []string{}
	j.cmd.Dir, j.cmd.Stdout, j.cmd.Stderr = ts.MkAbs("."), log, log
	ts.Check(j.cmd.Start())
	go func() {
		defer close(j.done)
		_ = j.cmd.Wait()
	}()
	ts.Defer(func() {
		_ = j.cmd.Process.Kill()
		<-j.done
	})
	ts.Value(jobsKey{}).(jobs)[args[0]] = j
}

// start-lines NAME FILE starts each line of FILE as a job: NAME1, NAME2 and so on.
func startLines(ts *testscript.TestScript, args []string) {
	for i, line := range strings.Split(strings.TrimSpace(ts.ReadFile(args[1])), "\n") {
		start(ts, []string{fmt.Sprint(args[0], i+1), "sh", "-c", "exec " + line})
	}
}

func jobNamed(ts *testscript.TestScript, name string) *job {
	j := ts.Value(jobsKey{}).(jobs)[name]
	if j == nil {
		ts.Fatalf("no job is named %s", name)
	}
	return j
}

// await NAME REGEXP [VARIABLE] waits for a job's log to match, and keeps the first group.
func await(ts *testscript.TestScript, args []string) {
	j, pattern := jobNamed(ts, args[0]), regexp.MustCompile("(?m)"+args[1])
	for deadline, over := time.After(patience), false; ; {
		log := ts.ReadFile(args[0] + ".log")
		if match := pattern.FindStringSubmatch(log); match != nil {
			if len(args) > 2 {
				ts.Setenv(args[2], match[1])
			}
			return
		}
		if over {
			ts.Fatalf("no match in:\n%s", log)
		}
		select {
		case <-j.done:
			over = true
		case <-deadline:
			over = true
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// signal INT|TERM|KILL NAME... signals jobs.
func signal(ts *testscript.TestScript, args []string) {
	signals := map[string]os.Signal{"INT": syscall.SIGINT, "TERM": syscall.SIGTERM, "KILL": syscall.SIGKILL}
	for _, name := range args[1:] {
		ts.Check(jobNamed(ts, name).cmd.Process.Signal(signals[args[0]]))
	}
}

// exits CODE NAME... waits for jobs to end with CODE.
func exits(ts *testscript.TestScript, args []string) {
	for _, name := range args[1:] {
		j := jobNamed(ts, name)
		select {
		case <-j.done:
		case <-time.After(patience):
			ts.Fatalf("%s is still running:\n%s", name, ts.ReadFile(name+".log"))
		}
		if strconv.Itoa(j.cmd.ProcessState.ExitCode()) != args[0] {
			ts.Fatalf("%s ended with %v:\n%s", name, j.cmd.ProcessState, ts.ReadFile(name+".log"))
		}
	}
}

// fails REGEXP PROGRAM ARGS... wants exit code 1, after a last line that is PROGRAM's error and matches.
func fails(ts *testscript.TestScript, args []string) {
	start(ts, append([]string{"failure"}, args[1:]...))
	exits(ts, []string{"1", "failure"})
	await(ts, []string{"failure", "^" + args[1] + ": .*(?:" + args[0] + `).*\n\z`})
}

var portsTried atomic.Int32

// These lie below the ports that systems hand out, so none is taken between the test and its use.
const firstPort, ports = 10000, 20000

var portOffset = rand.N[int32](ports)

// port VARIABLE finds a free port, for a server whose nodes start before it.
func port(ts *testscript.TestScript, args []string) {
	for range 100 {
		port := fmt.Sprint(firstPort + (portOffset+portsTried.Add(1))%ports)
		if listener, err := net.Listen("tcp", "127.0.0.1:"+port); err == nil {
			ts.Check(listener.Close())
			ts.Setenv(args[0], port)
			return
		}
	}
	ts.Fatalf("no port is free")
}
