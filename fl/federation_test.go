package fl_test

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// patience bounds every wait of a test. It is long so that a busy machine fails nothing.
const patience = time.Minute

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A federation is a real server on loopback, and the nodes that a test adds to it.
type federation struct {
	t      *testing.T
	ctx    context.Context
	url    string
	server *fl.Server
	log    *journal

	stop    context.CancelFunc
	ended   chan struct{}
	model   fl.Parameters
	err     error
	reports []fl.Report
}

func serve(t *testing.T, config fl.ServerConfig) *federation {
	t.Helper()
	return serveWith(t, listen(t), config)
}

func serveOn(t *testing.T, address string, config fl.ServerConfig) *federation {
	t.Helper()
	return serveWith(t, must(net.Listen("tcp", address)), config)
}

var firstPort, portsUsed = rand.Int32N(10_000), new(atomic.Int32)

// listen takes a port below those that systems hand out, and each only once. So nobody takes a
// server's port while it is down, and its nodes do not find another test's server there.
// Python's tests run beside these, and take the ports below 20,000. The crash tests take those from 30,000.
func listen(t *testing.T) net.Listener {
	t.Helper()
	for range 100 {
		if listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", 20_000+(firstPort+portsUsed.Add(1))%10_000)); err == nil {
			t.Cleanup(func() { listener.Close() })
			return listener
		}
	}
	t.Fatal("no port is free")
	return nil
}

func serveWith(t *testing.T, listener net.Listener, config fl.ServerConfig) *federation {
	t.Helper()
	f := &federation{t: t, ctx: deadline(t), log: new(journal), ended: make(chan struct{})}
	onRound := config.OnRound
	config.OnRound = func(r fl.Report) {
		if f.reports = append(f.reports, r); onRound != nil {
			onRound(r)
		}
	}
	config.Logger, config.RetryPause = f.log.logger(), cmp.Or(config.RetryPause, -1)
	f.server = must(fl.NewServer(config))
	if f.url = "ws://" + listener.Addr().String(); config.TLS != nil {
		f.url = "wss://" + listener.Addr().String()
	}

	var running context.Context
	running, f.stop = context.WithCancel(f.ctx)
	go func() {
		defer close(f.ended)
		f.model, f.err = f.server.Run(running, listener)
	}()
	t.Cleanup(func() {
		f.stop()
		if <-f.ended; t.Failed() {
			t.Log("the server's log:\n" + f.log.String())
		}
	})
	return f
}

func (f *federation) address() string { return f.url[strings.LastIndex(f.url, "/")+1:] }

// end waits for the run, and returns its error.
func (f *federation) end() error {
	<-f.ended
	return f.err
}

// finish waits for a run that must succeed, and returns its model's first tensor.
func (f *federation) finish() []float32 {
	f.t.Helper()
	if err := f.end(); err != nil {
		f.t.Fatal(err)
	}
	return must(tensor.Values[float32](f.model[0]))
}

func (f *federation) await(what string, ready func(fl.Status) bool) {
	f.t.Helper()
	eventually(f.t, what, func() bool { return ready(f.server.Status()) })
}

func (f *federation) joined(name string) bool {
	return slices.ContainsFunc(f.server.Status().Nodes, func(n fl.NodeStatus) bool { return n.Name == name })
}

func (f *federation) join(name string, trainer fl.Trainer) *node {
	return join(f.t, trainer, fl.NodeConfig{Server: f.url, Name: name})
}

// joinSteppers adds clients c1, c2 and so on. Client i has i examples and adds i to every value.
func (f *federation) joinSteppers(n int) (nodes []*node) {
	for i := 1; i <= n; i++ {
		nodes = append(nodes, f.join(fmt.Sprint("c", i), stepper(i)))
	}
	return nodes
}

// seat adds decryptors d1, d2 and so on, and returns once they are connected.
func (f *federation) seat(n int) (nodes []*node) {
	before := f.server.Status().Decryptors
	for i := 1; i <= n; i++ {
		nodes = append(nodes, decrypt(f.t, fl.NodeConfig{Server: f.url, Name: fmt.Sprint("d", i)}))
	}
	f.await("the decryptors", func(s fl.Status) bool { return s.Decryptors == before+n })
	return nodes
}

// A node is a call of Join or Decrypt.
type node struct {
	log   *journal
	stop  context.CancelFunc
	ended chan struct{}
	err   error
}

func join(t *testing.T, trainer fl.Trainer, config fl.NodeConfig) *node {
	return startNode(t, config, func(ctx context.Context, c fl.NodeConfig) error { return fl.Join(ctx, trainer, c) })
}

func decrypt(t *testing.T, config fl.NodeConfig) *node { return startNode(t, config, fl.Decrypt) }

func startNode(t *testing.T, config fl.NodeConfig, run func(context.Context, fl.NodeConfig) error) *node {
	ctx, stop := context.WithCancel(deadline(t))
	n := &node{log: new(journal), stop: stop, ended: make(chan struct{})}
	config.Logger = n.log.logger()
	go func() {
		defer close(n.ended)
		n.err = run(ctx, config)
	}()
	t.Cleanup(n.kill)
	return n
}

func (n *node) end() error {
	<-n.ended
	return n.err
}

func (n *node) kill() {
	n.stop()
	<-n.ended
}

// A journal is a log that a test can read while it grows.
type journal struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (j *journal) logger() *slog.Logger {
	return slog.New(slog.NewTextHandler(j, &slog.HandlerOptions{Level: slog.LevelDebug}))
}

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(p)
}

func (j *journal) String() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.String()
}

func (j *journal) has(text string) bool { return strings.Contains(j.String(), text) }

func (j *journal) count(text string) int { return strings.Count(j.String(), text) }

func deadline(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t *testing.T, what string, ready func() bool) {
	t.Helper()
	for start := time.Now(); !ready(); time.Sleep(time.Millisecond) {
		if time.Since(start) > patience {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func wantText(t *testing.T, got any, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if text := fmt.Sprint(got); !strings.Contains(text, want) {
			t.Errorf("got %q, want it to contain %q", text, want)
		}
	}
}
