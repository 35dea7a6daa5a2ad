package fl_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"
	"weak"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// paperValues is the size of the paper's model.
const paperValues = 817_872

// A toll is what one client has moved in a round, in sizes of the model.
type toll struct{ up, down float64 }

// A metered run has one client behind a link, on which it counts the bytes of each round.
type metered struct {
	*federation
	link  *link
	tolls []toll // by round, from 1
}

// serveMetered also seats the decryptors, so that the link carries no committee's work.
func serveMetered(t *testing.T, config fl.ServerConfig, decryptors int) *metered {
	m, size, onRound := &metered{tolls: make([]toll, 1)}, 0.0, config.OnRound
	for _, each := range config.Parameters {
		size += float64(len(each.Data))
	}
	ready := make(chan struct{})
	config.OnRound = func(r fl.Report) {
		<-ready
		m.tolls = append(m.tolls, toll{float64(m.link.sent.Swap(0)) / size, float64(m.link.received.Swap(0)) / size})
		if onRound != nil {
			onRound(r)
		}
	}
	m.federation = serve(t, config)
	m.link = m.federation.link()
	close(ready)
	m.seat(decryptors)
	return m
}

// joinThree adds c1, c2 and, behind the link, c3.
func (m *metered) joinThree(trainers func(i int) trainer) *node {
	m.join("c1", trainers(1))
	m.join("c2", trainers(2))
	return join(m.t, trainers(3), fl.NodeConfig{Server: m.link.url, Name: "c3"})
}

// jitterer is a wanderer of float32 that is quick enough for a large model under the race detector.
func jitterer(i int) trainer {
	noise, random := make([]float32, 4099), rand.New(rand.NewPCG(uint64(i), 0))
	for k := range noise {
		noise[k] = float32(random.NormFloat64() / 100)
	}
	tr := stepper(i)
	tr.fit = func(_ context.Context, task fl.Task) (fl.Update, error) {
		for _, t := range task.Parameters {
			for values := must(tensor.Values[float32](t)); len(values) > 0; {
				values = values[copy(values, noise[task.Seed%999:]):]
			}
		}
		return fl.Update{Parameters: task.Parameters, NumExamples: 10 * i, Metrics: fl.Metrics{"loss": 1}}, nil
	}
	return tr
}

// withBackbone is a model of which tuner leaves nearly all alone.
func withBackbone() fl.Parameters {
	model := fl.Parameters{tensor.Zeros("head", tensor.Float32, []int{5}), tensor.Zeros("backbone", tensor.Float32, []int{200, 300})}
	shift(model[1:], rand.New(rand.NewPCG(1, 2)).NormFloat64)
	return model
}

// tuner is a stepper that leaves all but the first tensor alone, except in the given rounds.
func tuner(i int, thawed ...int) trainer {
	tr := stepper(i)
	tr.fit = func(_ context.Context, task fl.Task) (fl.Update, error) {
		trained := task.Parameters[:1]
		if slices.Contains(thawed, task.Round) {
			trained = task.Parameters
		}
		shift(trained, func() float64 { return float64(i) })
		return fl.Update{Parameters: task.Parameters, NumExamples: i, Metrics: fl.Metrics{"loss": float64(i)}}, nil
	}
	return tr
}

func TestEvaluatedModelIsNotSentAgain(t *testing.T) {
	t.Parallel()
	m := serveMetered(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(paperValues / 8), MinClients: 3}, 5)
	m.joinThree(jitterer)
	m.finish()
	t.Logf("up and down, in sizes of the model: %.4f", m.tolls[1:])
	if first, next := m.tolls[1], m.tolls[2]; first.down < 2 || next.down < 1 || next.down > 1.02 {
		t.Errorf("the rounds moved %.4f", m.tolls[1:])
	}
}

// A modelWatcher is FedAvg, and knows which of its models the server still has.
type modelWatcher struct{ models []weak.Pointer[byte] }

func (*modelWatcher) Name() string { return "fedavg" }

func (w *modelWatcher) Step(_ int, _, mean fl.Parameters) (fl.Parameters, error) {
	w.models = append(w.models, weak.Make(&mean[1].Data[0]))
	return mean, nil
}

func (w *modelWatcher) inMemory() int {
	runtime.GC()
	w.models = slices.DeleteFunc(w.models, func(p weak.Pointer[byte]) bool { return p.Value() == nil })
	return len(w.models)
}

func TestClientThatWasLongAwayGetsOnlyWhatChanged(t *testing.T) {
	t.Parallel()
	// Nobody evaluates, and the clients of one process hold more models than it has room for.
	const clients, rounds = 30, 60
	old, model := new(modelWatcher), append(zeros(5), tensor.Zeros("backbone", tensor.Float32, []int{20_000}))
	f := serve(t, fl.ServerConfig{
		Rounds: rounds, Parameters: model, Aggregation: fl.Plain{}, MinClients: clients, ClientsPerRound: 1, Strategy: old,
		OnRound: func(r fl.Report) {
			if r.Round == rounds && old.inMemory() > 3 {
				t.Errorf("the server keeps %d models", old.inMemory())
			}
		},
		Evaluator: func(context.Context, fl.Task) (fl.Evaluation, error) { return fl.Evaluation{}, nil },
	})
	l, last, longest := f.link(), make([]atomic.Int64, clients), atomic.Int64{}
	var nodes []*node
	for i := range clients {
		nodes = append(nodes, join(t, tuner(1).before(func(_ context.Context, task fl.Task) {
			if before := last[i].Swap(int64(task.Round)); before > 0 {
				longest.Store(max(longest.Load(), int64(task.Round)-before))
			}
		}), fl.NodeConfig{Server: l.url, Name: fmt.Sprint("c", i)}))
	}
	wantAll(t, f.finish(), rounds)
	drawn := 0
	for i, n := range nodes {
		if drawn += min(int(last[i].Load()), 1); n.log.has("asking for the whole model") {
			t.Errorf("c%d fell back:\n%s", i, n.log)
		}
	}
	if models := int(l.received.Load()) / len(f.model[1].Data); models != drawn || longest.Load() < 20 {
		t.Errorf("%d clients downloaded %d backbones, and the longest was away for %d rounds", drawn, models, longest.Load())
	}
}

func TestHeldModelOutlastsDeclinesConnectionsAndServers(t *testing.T) {
	dir := t.TempDir()
	config := fl.ServerConfig{Rounds: 5, Parameters: withBackbone(), Aggregation: fl.Plain{}, MinClients: 2, Dir: dir, Resume: true}
	var f *federation
	reached := make(chan struct{})
	config.OnRound = func(r fl.Report) {
		if r.Round == 3 {
			<-reached
			f.stop()
		}
	}
	config.Evaluator = func(context.Context, fl.Task) (fl.Evaluation, error) { return fl.Evaluation{}, nil } // so that clients lag by a round
	f = serve(t, config)
	close(reached)
	l, cut := f.link(), atomic.Bool{}
	spoiler := tuner(1).before(func(ctx context.Context, task fl.Task) {
		if task.Round == 3 && !cut.Swap(true) {
			l.cut()
			<-ctx.Done()
		}
	}).after(func(u *fl.Update) { // its own copy, which must not be the one that it holds
		clear(u.Parameters[1].Data)
		u.Parameters = u.Parameters[:1]
	})
	n := join(t, spoiler, fl.NodeConfig{Server: l.url, Name: "c1", SitOut: sitsOutIn(2)})
	f.join("c2", tuner(1))
	if f.end() == nil {
		t.Fatal("the first server did not stop")
	}
	config.OnRound = nil
	resumed := serveOn(t, f.address(), config)
	wantAll(t, resumed.finish(), 5)
	if models := int(l.received.Load()) / len(f.model[1].Data); models != 1 || n.log.has("asking for the whole model") || resumed.reports[1].Clients != 2 {
		t.Errorf("it downloaded %d backbones:\n%s", models, n.log)
	}
}

func TestClientThatHoldsAnotherModelFetchesTheWholeOne(t *testing.T) {
	t.Parallel()
	s, model := newImpostor(t), withBackbone()
	seen := make(chan fl.Parameters, 4)
	join(t, tuner(1).before(func(_ context.Context, task fl.Task) {
		seen <- fl.Parameters{task.Parameters[0].Clone(), task.Parameters[1].Clone()}
	}), fl.NodeConfig{Server: s.url})
	g := s.welcome()
	task := func(model fl.Parameters, changes bool) wire.Task {
		hash := stage.Hash(model)
		return wire.Task{Round: 1, TimeoutMillis: patience.Milliseconds(), Aggregation: "none", Model: &wire.Model{Hash: hash[:], Changes: changes}}
	}
	other := fl.Parameters{model[0].Clone(), model[1]}
	shift(other[:1], func() float64 { return 1 })
	changes := slices.Concat([]byte{255, 0}, other[0].Data)

	g.send(wire.KindFit, 1, task(model, true))
	g.expect(wire.KindFetch, nil) // it holds nothing
	for _, wrong := range [][]byte{nil, {0, 0}, changes[:9], append(changes, 0), {9, 0}} {
		g.send(wire.KindFit, 2, task(model, false), must(tensor.Encode(model, nil))...)
		g.expect(wire.KindUpload, nil)
		<-seen
		g.send(wire.KindFit, 3, task(other, true), wrong)
		if id, _ := g.expect(wire.KindFetch, nil); id != 3 || len(seen) > 0 {
			t.Fatalf("after the changes %v it fetched task %d, and trained %d times", wrong, id, len(seen))
		}
	}
	g.send(wire.KindFit, 3, task(other, false), must(tensor.Encode(model, nil))...)
	wantText(t, g.reason(wire.KindDecline), "does not have the hash")

	g.send(wire.KindFit, 4, task(model, false), must(tensor.Encode(model, nil))...)
	g.expect(wire.KindUpload, nil)
	<-seen
	g.send(wire.KindFit, 5, task(other, true), changes)
	g.expect(wire.KindUpload, nil)
	if got := <-seen; !slices.EqualFunc(got, other, tensor.Tensor.Equal) {
		t.Error("the right changes gave another model")
	}
}

func TestFetchSpendsNothingOfACharter(t *testing.T) {
	cheat(t, func(c *cheater) {
		p, hash := c.plot(1), stage.Hash(zeros(4))
		task, g := p.task, c.guest("c1")
		task.Seed, task.Model = p.seed("c1"), &wire.Model{Hash: hash[:], Changes: true}
		g.send(wire.KindFit, 1, task)
		g.expect(wire.KindFetch, nil)
		c.killAll() // so that only its ledger could remember
		c.trainAll(c.plot(1), "c1")
		if c.killAll(); c.chartered {
			wantText(c.t, c.train(c.plot(1), "c1"), term("rounds"))
		}
	})
}

// holder returns a puppet that claims to hold a model.
func (f *federation) holder(name string, model fl.Parameters) *puppet {
	p, hash := f.dial(), stage.Hash(model)
	hello := p.hello(name, wire.RoleClient)
	hello.Features, hello.Holds = []string{wire.FeatureChanges}, &wire.Model{Hash: hash[:]}
	p.send(wire.KindHello, 0, hello)
	p.expect(wire.KindWelcome, nil)
	return p
}

func TestFetchIsAnsweredOnceWithinTheTask(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 1}, MinClients: 5, Enough: 4, EvaluateClients: 4})
	f.seat(1)
	greedy, honest := f.holder("greedy", zeros(5)), f.holder("honest", zeros(5))
	f.joinSteppers(3)
	for _, p := range []*puppet{greedy, honest} {
		var task wire.Task
		id, body := p.expect(wire.KindFit, &task)
		if len(body) > 0 || !task.Model.Changes {
			t.Fatalf("it was sent %d bytes of a model that it holds", len(body))
		}
		p.send(wire.KindFetch, id, nil)
		again, upload := p.fit()
		if again != id {
			t.Errorf("task %d came again as %d", id, again)
		}
		if p == greedy {
			p.send(wire.KindFetch, id, nil)
			p.send(wire.KindAnswer, 99, nil) // whose refusal shows that the fetch has been read
			p.expect(wire.KindRefusal, nil)
		} else {
			p.send(wire.KindUpload, id, wire.Upload{}, upload)
			f.await("the sum", func(s fl.Status) bool { return s.Phase != fl.PhaseFit })
		}
		p.conn.Close()
	}
	wantAll(t, f.finish(), 3)
	wantText(t, f.reports[0].Dropouts, "greedy it asked twice for the whole model")
}
