package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"
)

const pollTime = 100 * time.Millisecond // Python handles signals only between calls

func init() {
	register("job.poll", pollJob)
	register("job.stop", stopJob)
}

// A job is a node or a server in a goroutine, which ends with its run or with release. Go never
// calls into Python: Python polls the job for work and logs, and so stays on its own thread.
type job struct {
	ctx       context.Context
	cancel    context.CancelFunc
	tasks     chan *task
	questions chan *question
	logs      logQueue
	screen    screen

	done   chan struct{}
	err    error  // may be read once done is closed
	folder string // likewise: a server's
}

var runningJobs atomic.Int32

type jobRef struct {
	Job handle `json:"job"`
}

func newJob() *job {
	j := &job{tasks: make(chan *task), questions: make(chan *question), done: make(chan struct{})}
	j.ctx, j.cancel = context.WithCancel(context.Background())
	return j
}

func (j *job) start(work func() error) jobRef {
	runningJobs.Add(1)
	go func() {
		defer close(j.done)
		defer runningJobs.Add(-1)
		defer func() {
			if cause := recover(); cause != nil {
				j.err = fmt.Errorf("a bug in nfsa, please report it: %v\n\n%s", cause, debug.Stack())
			}
		}()
		j.err = work()
	}()
	return jobRef{hold(j)}
}

func (j *job) release() { j.cancel() }

// news is what a job has to say, whatever else it asks.
type news struct {
	Logs   []json.RawMessage `json:"logs"`
	Screen []passage         `json:"screen"`
	Done   bool              `json:"done"`
	Error  string            `json:"error"`  // why the job is done, unless its run is over
	Folder string            `json:"folder"` // of a server that is done
}

func (j *job) news() (n news) {
	select {
	case <-j.done:
		if n.Done, n.Folder = true, j.folder; j.err != nil && !errors.Is(j.err, context.Canceled) {
			n.Error = ownNames.Replace(j.err.Error())
		}
	default:
	}
	n.Logs, n.Screen = j.logs.drain(), j.screen.drain()
	return n
}

type pollOut struct {
	news
	taskOut
	questionOut
}

// pollJob waits briefly for a task, a question or the job's end.
func pollJob(in jobRef) (out pollOut, err error) {
	j, err := lookup[*job](in.Job)
	if err != nil {
		return out, err
	}
	select {
	case t := <-j.tasks:
		out.taskOut = t.handOver()
	case q := <-j.questions:
		out.questionOut = q.handOver()
	case <-j.done:
	case <-time.After(pollTime):
	}
	out.news = j.news()
	return out, nil
}

// stopJob tells the job to end, and waits briefly for that.
func stopJob(in jobRef) (news, error) {
	j, err := lookup[*job](in.Job)
	if err != nil {
		return news{}, err
	}
	j.cancel()
	select {
	case <-j.done:
	case <-time.After(pollTime):
	}
	return j.news(), nil
}
