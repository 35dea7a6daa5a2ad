package fl_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/privacy"
)

// fourSteppers is the mean step of steppers 1 to 4.
const fourSteppers = (1*1 + 2*2 + 3*3 + 4*4) / 10.0

// deaf is a trainer that pays no heed to its context, and returns only when it is let go.
func deaf(t *testing.T) (tr trainer, fits *atomic.Int32, letGo context.CancelFunc) {
	held, letGo := context.WithCancel(context.Background())
	t.Cleanup(letGo)
	fits = new(atomic.Int32)
	return stepper(100).before(func(context.Context, fl.Task) {
		fits.Add(1)
		<-held.Done()
	}), fits, letGo
}

// afterFit holds a stepper's first task back until fits shows that a slow client has begun its own.
func afterFit(i int, fits *atomic.Int32) trainer {
	return stepper(i).before(func(ctx context.Context, _ fl.Task) {
		for fits.Load() == 0 && ctx.Err() == nil {
			time.Sleep(time.Millisecond)
		}
	})
}

func TestWithoutEnoughOneSlowClientHoldsEveryRoundUp(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), MinClients: 5, Aggregation: fl.NFSA{Decryptors: 5}})
	slow, _, letGo := deaf(t)
	f.joinSteppers(4)
	f.join("slow", slow)
	eventually(t, "four uploads", func() bool { return f.log.count("upload added") == 4 })
	if s := f.server.Status(); s.Phase != fl.PhaseFit {
		t.Errorf("the server is in phase %q", s.Phase)
	}
	letGo()
	wantAll(t, f.finish(), (30+100*100)/110.0)
}

func TestEnoughLeavesASlowClientOut(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		dir := t.TempDir()
		config := fl.ServerConfig{Rounds: 3, Parameters: zeros(5), MinClients: 5, Enough: 4, Aggregation: stage, Dir: dir}
		f := serve(t, config)
		slow, fits, letGo := deaf(t)
		for i := 1; i <= 4; i++ {
			f.join(fmt.Sprint("c", i), afterFit(i, fits))
		}
		f.join("slow", slow)
		wantAll(t, f.finish(), 3*fourSteppers)
		letGo()

		for i, r := range readHistory(t, dir) {
			late := 1 - min(i, 1) // from then on it is busy
			if r.Sampled != 4+late || r.Clients != 4 || r.Late != late || r.Busy != 1-late || !slices.Equal(r.LeftOut, []string{"slow"}) || r.Dropouts != nil {
				t.Errorf("round %d is %+v", r.Round, r.SumReport)
			}
			if e := r.Evaluation; e.Clients != 4 || e.Busy != 1 || math.Abs(*r.Loss-fourSteppers) > 1e-9 {
				t.Errorf("the evaluation of round %d is %+v", r.Round, e)
			}
		}
		want := []fl.Attendance{{Name: "slow", Drawn: 3, Missed: 3}}
		if s := f.server.Status(); fits.Load() != 1 || s.Totals.Dropouts != 0 || s.Totals.Late != 1 || !slices.Equal(s.LeftOut, want) {
			t.Errorf("after %d fits, the totals are %+v and %v are left out", fits.Load(), s.Totals, s.LeftOut)
		}
		if f.log.count("habitually too slow") != 1 || f.log.has("client left out") {
			t.Error("the log should warn once of the habit, and of no failure")
		}

		again := serve(t, resumed(config))
		again.await("the resumed run", func(s fl.Status) bool { return slices.Equal(s.LeftOut, want) })
	})
}

func TestLateClientIsToldToStopAndComesBack(t *testing.T) {
	t.Parallel()
	const rounds = 20 // more than the stray messages that end a connection
	var fits, stops atomic.Int32
	var f *federation
	// The next round is drawn only when the slow client has said that it is free.
	f = serve(t, fl.ServerConfig{
		Rounds: rounds, Parameters: zeros(5), MinClients: 5, Enough: 4, Aggregation: fl.NFSA{Decryptors: 5}, Evaluator: stepper(1).Evaluate,
		OnRound: func(r fl.Report) {
			eventually(t, "the slow client", func() bool { return f.log.count("late client is free") == r.Round })
			fits.Store(0)
		},
	})
	for i := 1; i <= 4; i++ {
		f.join(fmt.Sprint("c", i), afterFit(i, &fits))
	}
	slow := f.join("slow", stepper(100).before(func(ctx context.Context, _ fl.Task) {
		fits.Add(1)
		if <-ctx.Done(); errors.Is(context.Cause(ctx), fl.ErrEnough) {
			stops.Add(1)
		}
	}))
	wantAll(t, f.finish(), rounds*fourSteppers)
	if err := slow.end(); err != nil || stops.Load() != rounds || slow.log.count("joined") != 1 || slow.log.has("level=WARN") {
		t.Errorf("the slow client stopped %d times, and ended with %v:\n%s", stops.Load(), err, slow.log)
	}
}

func TestSumHasExactlyTheClientsThatWereEnough(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		const clients, enough, rounds = 12, 5, 10
		f := serve(t, fl.ServerConfig{Rounds: rounds, Parameters: zeros(5), MinClients: clients, Enough: enough, Aggregation: stage})
		f.joinSteppers(clients)
		model, want := f.finish(), 0.0
		for _, r := range f.reports {
			var sum, weight float64
			for i := 1; i <= clients; i++ {
				if !slices.Contains(r.LeftOut, fmt.Sprint("c", i)) {
					sum, weight = sum+float64(i*i), weight+float64(i)
				}
			}
			if want += sum / weight; r.Clients != enough || r.Evaluation.Clients != enough || r.Late+r.Busy != clients-enough {
				t.Errorf("round %d is %+v", r.Round, r)
			}
		}
		wantAll(t, model, want)
	})
}

func TestBadUploadTakesNoPlace(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), MinClients: 4, Enough: 3, Aggregation: fl.NFSA{Decryptors: 3}, Evaluator: stepper(1).Evaluate})
	f.seat(3)
	var refused atomic.Int32
	for i := 1; i <= 3; i++ {
		f.join(fmt.Sprint("c", i), afterFit(i, &refused))
	}
	p := f.puppet("bad", wire.RoleClient)
	id, upload := p.fit()
	p.send(wire.KindUpload, id, wire.Upload{}, upload[:len(upload)-1])
	p.reason(wire.KindRefusal)
	refused.Add(1)
	wantAll(t, f.finish(), threeSteppers)
	if r := f.reports[0]; r.Late != 0 || len(r.Dropouts) != 1 {
		t.Errorf("the round is %+v", r.SumReport)
	}
}

// A released client ignores the stop, and uploads when it is done.
func TestLateUploadFreesItsClientAndCountsInNoSum(t *testing.T) {
	t.Parallel()
	var asked atomic.Int32
	next := make(chan struct{})
	f := serve(t, fl.ServerConfig{
		Rounds: 2, Parameters: zeros(5), MinClients: 4, Enough: 3, Aggregation: fl.NFSA{Decryptors: 3}, Evaluator: stepper(1).Evaluate,
		OnRound: func(fl.Report) { <-next },
	})
	f.seat(3)
	for i := 1; i <= 3; i++ {
		f.join(fmt.Sprint("c", i), afterFit(i, &asked))
	}
	p := f.puppet("old", wire.RoleClient)
	id, upload := p.fit()
	asked.Add(1)
	if stopped, _ := p.expect(wire.KindStop, nil); stopped != id {
		t.Errorf("task %d is stopped in place of %d", stopped, id)
	}
	p.send(wire.KindUpload, id, wire.Upload{}, upload)
	eventually(t, "its upload", func() bool { return f.log.has("late client is free") })
	asked.Store(0) // or the run could end before the next task has gone out
	close(next)
	p.fit() // and no refusal before it
	asked.Add(1)
	wantAll(t, f.finish(), 2*threeSteppers)
}

func TestRoundWaitsForALateClientThatItNeeds(t *testing.T) {
	t.Parallel()
	slow, fits, letGo := deaf(t)
	var leaver *node
	var f *federation
	f = serve(t, fl.ServerConfig{
		Rounds: 2, Parameters: zeros(5), MinClients: 4, Enough: 3, Aggregation: fl.NFSA{Decryptors: 3}, Evaluator: stepper(1).Evaluate,
		OnRound: func(r fl.Report) {
			if r.Round == 1 {
				leaver.kill()
				f.await("one to leave", func(s fl.Status) bool { return s.Clients == 3 })
				time.AfterFunc(50*time.Millisecond, letGo)
			}
		},
	})
	f.seat(3)
	leaver = f.join("c3", afterFit(3, fits))
	f.join("c1", afterFit(1, fits))
	f.join("c2", afterFit(2, fits))
	f.join("slow", slow)
	wantAll(t, f.finish(), threeSteppers+(1+4+100*100)/103.0)
}

// withBusyClient serves two rounds that lack only a fourth client. "slow" is late for the first, and busy until it is let go.
func withBusyClient(t *testing.T, onRound func(fl.Report)) (*federation, context.CancelFunc) {
	slow, fits, letGo := deaf(t)
	f := serve(t, fl.ServerConfig{
		Rounds: 2, Parameters: zeros(5), MinClients: 4, ClientsPerRound: 4, Enough: 3, Aggregation: fl.NFSA{Decryptors: 3},
		Evaluator: stepper(1).Evaluate, OnRound: onRound,
	})
	f.seat(3)
	f.join("c1", afterFit(1, fits))
	f.join("c2", afterFit(2, fits))
	f.join("slow", slow)
	return f, letGo
}

func TestBusyClientSavesAFullCohortInWhichOthersDecline(t *testing.T) {
	t.Parallel()
	full := make(chan struct{})
	f, letGo := withBusyClient(t, func(fl.Report) { <-full })
	join(t, stepper(3), fl.NodeConfig{Server: f.url, Name: "c3", SitOut: sitsOutIn(2)})
	f.await("the first round", func(s fl.Status) bool { return s.Totals.Rounds == 1 })
	join(t, stepper(4), fl.NodeConfig{Server: f.url, Name: "c4", SitOut: sitsOutIn(2)})
	f.await("a fifth client", func(s fl.Status) bool { return s.Clients == 5 })
	close(full)
	eventually(t, "all other uploads", func() bool { return f.log.count("upload added") == 5 })
	letGo()
	wantAll(t, f.finish(), threeSteppers+(1+4+100*100)/103.0)
	if r := f.reports[1]; r.Sampled != 5 || r.Clients != 3 || r.Busy != 0 || len(r.Dropouts) != 2 {
		t.Errorf("the second round is %+v", r.SumReport)
	}
}

func TestClientThatBecomesFreeSavesTheWaitForTheSlowest(t *testing.T) {
	t.Parallel()
	f, letGo := withBusyClient(t, nil)
	f.join("slowest", stepper(3).before(func(ctx context.Context, task fl.Task) {
		if task.Round == 2 {
			<-ctx.Done()
		}
	}))
	eventually(t, "all other uploads", func() bool { return f.log.count("upload added") == 5 })
	letGo()
	wantAll(t, f.finish(), threeSteppers+(1+4+100*100)/103.0)
	if r := f.reports[1]; r.Sampled != 4 || r.Busy != 0 || !slices.Equal(r.LeftOut, []string{"slowest"}) {
		t.Errorf("the second round is %+v", r.SumReport)
	}
}

// The puppet is still at its download, so the request for its answer does not reach it either.
func TestSlowLinkHoldsUpNeitherTheSumNorTheCommittee(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(5), MinClients: 4, Enough: 3, Aggregation: fl.NFSA{Decryptors: 4}, Evaluator: stepper(1).Evaluate})
	f.puppet("slow", wire.RoleClient)
	for i := range 3 {
		f.join(fmt.Sprint("c", i), idler())
	}
	eventually(t, "both rounds", func() bool { return f.server.Status().Totals.Rounds == 2 })
	for _, r := range f.server.Status().History {
		if r.Status != fl.RoundOK || r.Dropouts != nil || r.Committee.Dropouts != nil || r.Committee.Answers != 3 {
			t.Errorf("round %d is %+v, with the committee %+v", r.Round, r.SumReport, r.Committee)
		}
	}
}

func TestLateClientMayAnswerLateToo(t *testing.T) {
	t.Parallel()
	var asked atomic.Int32
	over := make(chan struct{})
	defer close(over)
	f := serve(t, fl.ServerConfig{
		Rounds: 1, Parameters: zeros(5), MinClients: 4, Enough: 3, Aggregation: fl.NFSA{Decryptors: 4}, Evaluator: stepper(1).Evaluate,
		OnRound: func(fl.Report) { <-over },
	})
	for i := 1; i <= 3; i++ {
		f.join(fmt.Sprint("c", i), afterFit(i, &asked))
	}
	p := f.puppet("slow", wire.RoleClient)
	p.fit()
	asked.Add(1)
	var id uint32
	for range 2 { // the stop and the request, in either order
		if m := must(p.conn.Receive(wire.ServerLimits)); m.Kind == wire.KindUnmask {
			id = m.ID
		}
	}
	f.await("the round", func(s fl.Status) bool { return s.Totals.Rounds == 1 })
	p.send(wire.KindAnswer, id, nil)
	p.send(wire.KindAnswer, 99, nil)
	if refused, _ := p.expect(wire.KindRefusal, nil); refused != 99 {
		t.Errorf("the answer to task %d is refused", refused)
	}
}

// A client that has no fixed time says that it is free just when its trainer returns.
func TestStopDoesNotShowHowLongATrainerTakes(t *testing.T) {
	t.Parallel()
	for _, after := range []time.Duration{0, 4 * time.Second} {
		config := privateRun(privacy.Budget{Epsilon: 8}, 1, 4)
		config.MinClients, config.Enough, config.Evaluator = 4, 3, stepper(1).Evaluate
		over := make(chan struct{})
		config.OnRound = func(fl.Report) { <-over }
		f := serve(t, config)
		slow, fits, letGo := deaf(t)
		for i := 1; i <= 3; i++ {
			f.join(fmt.Sprint("c", i), afterFit(i, fits))
		}
		start := time.Now()
		site := join(t, slow, fl.NodeConfig{Server: f.url, UploadAfter: after})
		free := func() bool { return f.log.has("late client is free") }
		if after == 0 {
			eventually(t, "the stop", func() bool { return site.log.has("task stopped") })
			if time.Sleep(50 * time.Millisecond); free() {
				t.Error("it is free while its trainer is at work")
			}
			letGo()
		}
		if eventually(t, "the client to be free", free); time.Since(start) < after {
			t.Error("it is free before the time of its upload")
		}
		letGo()
		close(over)
		f.finish()
	}
}

func TestEnoughUnderACharterAndABudget(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 5, 0, func(terms *charter.Terms) { terms.MinSurvivors = 4 })
	config := s.server()
	config.Enough = 3
	_, err := fl.NewServer(config)
	wantText(t, err, "enough is 3, but the charter's sums need 4 survivors")

	config.Enough = 4
	f := serve(t, config)
	slow, _, letGo := deaf(t)
	s.joinSteppers(t, f.url, 1, 2, 3, 4)
	join(t, slow, s.node("c5", f.url))
	wantAll(t, f.finish(), 2*fourSteppers)
	letGo()

	// Shares of noise are sized for nine of the ten that count, and not for the twelve.
	config = privateRun(privacy.Budget{Epsilon: 7.82, Clip: 2}, 4, 20_000)
	config.MinClients, config.ClientsPerRound, config.Enough = 12, 12, 10
	f = serve(t, config)
	for i := range 12 {
		f.join(fmt.Sprint("c", i), idler())
	}
	f.finish()
	wantNoise(t, f.model, 0, math.Sqrt(4)*1.3*2*math.Sqrt(10.0/8)/10)
}

func TestEnoughThatCannotWorkIsRefused(t *testing.T) {
	for want, config := range map[string]fl.ServerConfig{
		"enough is 2, but a sum needs 3 survivors":    {Enough: 2},
		"enough is 6, but a round has only 5 clients": {Enough: 6, ClientsPerRound: 5},
		"uploads that are enough: -1":                 {Enough: -1},
	} {
		config.Rounds = 1
		_, err := fl.NewServer(config)
		wantText(t, err, want)
	}
}
