package fl_test

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// wantBackbone checks that each of its values has moved by want.
func wantBackbone(t *testing.T, model fl.Parameters, want float64) {
	t.Helper()
	first := floats(withBackbone()[1])
	for i, x := range floats(model[1]) {
		if math.Abs(x-first[i]-want) > 1e-5 {
			t.Fatalf("value %d of the backbone has moved by %g, want %g", i, x-first[i], want)
		}
	}
}

func TestFrozenBackboneIsFreeAndItsThawLosesNothing(t *testing.T) {
	t.Parallel()
	m := serveMetered(t, fl.ServerConfig{Rounds: 4, Parameters: withBackbone(), Aggregation: fl.NFSA{Decryptors: 1}, MinClients: 3}, 1)
	var fits atomic.Int32
	m.joinThree(func(i int) trainer {
		thawed := map[int][]int{2: {3}, 3: {3, 4}}[i]
		return tuner(i, thawed...).before(func(context.Context, fl.Task) { fits.Add(1) })
	})
	wantAll(t, m.finish(), 4*threeSteppers)
	wantBackbone(t, m.model, (2*2+3*3+3*3)/6.0)
	t.Logf("up and down, in sizes of the model: %.4f", m.tolls[1:])
	if frozen := m.tolls[2]; frozen.up > 0.05 || frozen.down > 0.01 {
		t.Errorf("the rounds moved %.4f", m.tolls[1:])
	}
	if r := m.reports[2]; fits.Load() != 12 || r.Skipped > 0 || r.NumExamples != 6 || math.Abs(r.Metrics["loss"]-threeSteppers) > 1e-6 || m.log.count("a second sum has fetched") != 1 {
		t.Errorf("after %d fits, the round of the thaw is %+v", fits.Load(), r)
	}
}

func TestThawIsReportedIfASurvivorMissesTheSecondSum(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 3, EvaluateEvery: 3, Parameters: withBackbone(), Aggregation: fl.NFSA{Decryptors: 1}, MinClients: 4})
	f.seat(1)
	for i := 1; i <= 3; i++ {
		f.join(fmt.Sprint("c", i), tuner(i, 2, 3))
	}
	p := f.dial()
	hello := p.hello("c4", wire.RoleClient)
	hello.Features = []string{wire.FeatureFreeze}
	p.send(wire.KindHello, 0, hello)
	p.expect(wire.KindWelcome, nil)
	if first, second := p.tune(), p.tune(); first.Frozen() != nil || second.Frozen() == nil {
		t.Fatal("the backbone did not freeze after the first round")
	}
	var task wire.Task
	if p.expect(wire.KindFit, &task); !task.Thaw {
		t.Errorf("the third task is for round %d", task.Round)
	}
	p.conn.Close()

	f.finish()
	wantBackbone(t, f.model, threeSteppers) // of round 3 alone
	// The three others would do for a sum, whose weight would then give the fourth's away.
	if r := f.reports[1]; r.Clients != 4 || r.Skipped != 1 || !slices.Equal(r.Thawed, []string{"backbone"}) || !f.log.has("only 3 of 4 clients survived, and a sum needs 4") {
		t.Errorf("the round of the thaw is %+v", r)
	}
}

// tune answers a fit as tuner(4) would, and returns the layout. It needs the whole model.
func (p *puppet) tune() *quantize.Layout {
	p.t.Helper()
	var task wire.Task
	id, body := p.expect(wire.KindFit, &task)
	global, _, err := tensor.Decode(body)
	if err != nil || task.Model != nil {
		p.t.Fatalf("a client without the feature was sent %+v (%v)", task.Model, err)
	}
	local := fl.Parameters{global[0].Clone(), global[1]}
	shift(local[:1], func() float64 { return 4 })
	offer := must(stage.ParseHashedOffer(task.Offer, global, taskHash(global, task.Config)))
	p.send(wire.KindUpload, id, wire.Upload{}, must(offer.Upload(nil, p.masker, quantize.Update{Tensors: local, Weight: 4})))
	return offer.Layout()
}

func TestNothingFreezesWhileAReleasedClientIsInTheCohort(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 3, EvaluateEvery: 3, Parameters: withBackbone(), Aggregation: fl.NFSA{Decryptors: 1}, MinClients: 4})
	f.seat(1)
	for i := 1; i <= 3; i++ {
		f.join(fmt.Sprint("c", i), tuner(i, 3))
	}
	p := f.puppet("released", wire.RoleClient)
	for round := 1; round <= 3; round++ {
		if p.tune().Frozen() != nil {
			t.Errorf("round %d has a frozen tensor", round)
		}
	}
	id, _ := p.expect(wire.KindEvaluate, nil)
	p.send(wire.KindDecline, id, wire.Reason{})
	p.expect(wire.KindBye, nil)
	p.conn.Close()
	wantAll(t, f.finish(), 3*3)
	if r := f.reports[2]; r.Skipped > 0 || r.Clients != 4 || f.model[1].Equal(withBackbone()[1]) {
		t.Errorf("round 3 is %+v", r)
	}
}

func TestThawUnderACharterCostsTheTensorOneRound(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 0, func(terms *charter.Terms) { terms.Rounds, terms.Model = 3, charter.ModelOf(withBackbone()) })
	f := serve(t, fl.ServerConfig{Charter: s.charter, Parameters: withBackbone(), EvaluateEvery: 3})
	for i := 1; i <= 3; i++ {
		join(t, tuner(i, 2, 3), s.node(fmt.Sprint("c", i), f.url))
	}
	wantAll(t, f.finish(), 3*threeSteppers)
	wantBackbone(t, f.model, threeSteppers)
	if r := f.reports[1]; !slices.Equal(r.Thawed, []string{"backbone"}) || f.reports[2].Skipped > 0 {
		t.Errorf("the round of the thaw is %+v", r)
	}
}

func TestClientWithoutAnUpdateDeclinesASecondSum(t *testing.T) {
	t.Parallel()
	s := newImpostor(t)
	join(t, stepper(1).before(func(context.Context, fl.Task) { t.Error("it trained") }), fl.NodeConfig{Server: s.url})
	g := s.welcome()
	g.send(wire.KindFit, 1, wire.Task{Round: 1, TimeoutMillis: patience.Milliseconds(), Aggregation: "nfsa", Thaw: true}, must(tensor.Encode(zeros(5), nil))...)
	wantText(t, g.reason(wire.KindDecline), "no longer has its update")
}

func TestLateClientKeepsItsModelAndIsNoPartOfAThaw(t *testing.T) {
	t.Parallel()
	m := serveMetered(t, fl.ServerConfig{Rounds: 4, Parameters: withBackbone(), Aggregation: fl.NFSA{Decryptors: 1}, MinClients: 4, Enough: 3}, 1)
	for i := 1; i <= 3; i++ {
		m.join(fmt.Sprint("c", i), tuner(i, 4))
	}
	slow := tuner(9).before(func(ctx context.Context, _ fl.Task) { <-ctx.Done() })
	slow.evaluate = func(ctx context.Context, _ fl.Task) (fl.Evaluation, error) { // or another would be the late one
		<-ctx.Done()
		return fl.Evaluation{}, ctx.Err()
	}
	late := join(t, slow, fl.NodeConfig{Server: m.link.url, Name: "late"})
	wantAll(t, m.finish(), 4*threeSteppers)
	wantBackbone(t, m.model, threeSteppers)
	down := 0.0
	for _, each := range m.tolls[:4] { // before the backbone changes
		down += each.down
	}
	if r := m.reports[3]; down > 1.05 || late.log.has("asking for the whole model") || r.Late+r.Busy != 1 || r.Skipped > 0 {
		t.Errorf("the late client downloaded %.2f models, and the round of the thaw is %+v", down, r)
	}
}
