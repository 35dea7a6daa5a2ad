package fl_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// A link carries nodes' connections to a server, and can be cut.
type link struct {
	url   string
	down  atomic.Bool // it answers 404, as some proxies do while their server restarts
	mu    sync.Mutex
	conns []net.Conn

	sent, received meter // by its nodes
}

// A meter counts the bytes written to it.
type meter struct {
	atomic.Int64
	passed atomic.Pointer[func(before, after int64)] // may hold them up
}

func (m *meter) Write(p []byte) (int, error) {
	if after, passed := m.Add(int64(len(p))), m.passed.Load(); passed != nil {
		(*passed)(after-int64(len(p)), after)
	}
	return len(p), nil
}

// at calls do as the count passes each of the marks.
func (m *meter) at(do func(), marks ...int64) {
	m.passed.Store(new(func(before, after int64) {
		if slices.ContainsFunc(marks, func(mark int64) bool { return before < mark && mark <= after }) {
			do()
		}
	}))
}

func (f *federation) link() *link {
	listener := listen(f.t)
	l := &link{url: listener.Addr().String()}
	f.t.Cleanup(l.cut)
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			go l.carry(near, f.address())
		}
	}()
	return l
}

func (l *link) carry(near net.Conn, server string) {
	defer near.Close()
	if l.down.Load() {
		_, _ = near.Read(make([]byte, 4096))
		_ = (&http.Response{StatusCode: http.StatusNotFound, ProtoMajor: 1, ProtoMinor: 1}).Write(near)
		return
	}
	far, err := net.Dial("tcp", server)
	if err != nil {
		return
	}
	l.mu.Lock()
	l.conns = append(l.conns, near, far)
	l.mu.Unlock()
	go func() {
		defer far.Close()
		_, _ = io.Copy(far, io.TeeReader(near, &l.sent))
	}()
	_, _ = io.Copy(near, io.TeeReader(far, &l.received))
}

func (l *link) cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, conn := range l.conns {
		conn.Close()
	}
}

// The next two tests do not run in parallel, since a node has only 2 s to come back.

func TestClientThatComesBackIsAskedAgain(t *testing.T) {
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 3}, MinClients: 3})
	f.joinSteppers(2)
	l := f.link()
	var fits atomic.Int32
	join(t, stepper(3).before(func(ctx context.Context, _ fl.Task) {
		if fits.Add(1) == 1 {
			l.cut()
			<-ctx.Done()
		}
	}), fl.NodeConfig{Server: l.url})
	wantAll(t, f.finish(), threeSteppers)
	if r := f.reports[0]; fits.Load() != 2 || r.Clients != 3 || len(r.Dropouts) != 0 || r.Committee.Answers != 3 {
		t.Errorf("%d fits gave %+v", fits.Load(), r)
	}
}

func TestClientCutOffAtTheEndHearsThatTheRunIsOver(t *testing.T) {
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.Plain{}, MinClients: 2})
	l, last := f.link(), stepper(2)
	last.evaluate = func(ctx context.Context, _ fl.Task) (fl.Evaluation, error) {
		l.cut()
		<-ctx.Done()
		return fl.Evaluation{}, ctx.Err()
	}
	f.joinSteppers(1)
	if err := join(t, last, fl.NodeConfig{Server: l.url}).end(); err != nil {
		t.Error(err)
	}
}

func TestNotFoundEndsOnlyANodeThatNeverJoined(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.Plain{}, MinClients: 2})
	l := f.link()
	veteran := join(t, stepper(2), fl.NodeConfig{Server: l.url})
	eventually(t, "the welcome", func() bool { return veteran.log.has("joined") && f.log.has("node joined") })
	l.down.Store(true)
	l.cut()
	eventually(t, "the loss", func() bool { return f.log.has("node left") })
	wantText(t, join(t, stepper(1), fl.NodeConfig{Server: l.url}).end(), "404")
	eventually(t, "the veteran's 404", func() bool { return strings.Contains(veteran.log.String(), "404") })
	l.down.Store(false)
	f.joinSteppers(1)
	wantAll(t, f.finish(), 5.0/3)
}

func TestNodeStopsWhileTheServerIsMute(t *testing.T) {
	t.Parallel()
	listener := listen(t)
	n := decrypt(t, fl.NodeConfig{Server: listener.Addr().String()})
	conn := must(listener.Accept())
	defer conn.Close()
	must(conn.Read(make([]byte, 1)))
	n.stop()
	select {
	case <-n.ended:
	case <-time.After(wire.HandshakeTimeout / 2):
		t.Fatal("it waits for the handshake to time out")
	}
	if !errors.Is(n.err, context.Canceled) {
		t.Errorf("it returned %v", n.err)
	}
}

func TestSlowUploadsHoldNobodyUp(t *testing.T) {
	t.Parallel()
	dir, begun := t.TempDir(), make(chan struct{})
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(300_000), Aggregation: fl.NFSA{Decryptors: 1}, MinClients: 4, MaxUploads: 1, Dir: dir})
	f.seat(1)
	for i := 1; i <= 3; i++ {
		f.join(fmt.Sprint("c", i), stepper(i).before(func(context.Context, fl.Task) { <-begun }))
	}
	slow := f.puppet("slow", wire.RoleClient)
	id, upload := slow.fit()
	chunks := slices.Collect(slices.Chunk(slices.Concat(prefix(1, wire.KindUpload, id, 2, len(upload)), []byte("{}"), upload), wire.ChunkSize))
	slow.raw(chunks[0])
	close(begun)

	// The slow client has the only buffer, and sends a chunk a second until the others are in.
	added := func() bool { return strings.Count(f.log.String(), "upload added") == 3 }
	for chunks = chunks[1:]; !added(); chunks = chunks[1:] {
		if len(chunks) == 1 {
			eventually(t, "the fast uploads", added)
			break
		}
		time.Sleep(time.Second)
		slow.raw(chunks[0])
	}
	for _, chunk := range chunks {
		slow.raw(chunk)
	}
	slow.expect(wire.KindEvaluate, nil)
	slow.conn.Close()

	wantAll(t, f.finish(), 3)
	if files := fmt.Sprint(must(os.ReadDir(dir))); strings.Contains(files, "upload") {
		t.Errorf("the run's folder holds %s", files)
	}
}

func TestFailedRoundsArePacedOut(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 4, Parameters: zeros(5), Aggregation: fl.Plain{}, MinClients: 1, RetryPause: 10 * time.Millisecond})
	join(t, stepper(1), fl.NodeConfig{Server: f.url, SitOut: sitsOutIn(1, 2)})
	wantAll(t, f.finish(), 2)
	if log := f.log.String(); f.reports[2].Phases.Wait < 0.03 || strings.Count(log, "pausing") != 2 {
		t.Errorf("the third round waited %v s", f.reports[2].Phases.Wait)
	}
}
