package fl_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

func TestDefaultsTrainAndEveryNodeEndsWell(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 3, Parameters: zeros(5)})
	nodes := f.joinSteppers(3)
	wantAll(t, f.finish(), 3*threeSteppers)
	for _, n := range nodes {
		if err := n.end(); err != nil {
			t.Error(err)
		}
	}
	labels := map[string]bool{}
	for _, r := range f.reports {
		labels[r.Label], labels[r.Evaluation.Label] = true, true
		if c := r.Committee; c.Size != 3 || c.Threshold != 2 {
			t.Errorf("the committee of three clients is %+v", c)
		}
	}
	if len(labels) != 6 {
		t.Errorf("six sums used %d labels", len(labels))
	}
	if s := f.server.Status(); s.Phase != fl.PhaseDone || s.Aggregation != "nfsa" || s.Totals.Uploads != 9 || len(s.History) != 3 {
		t.Errorf("the last status is %+v", s)
	}
}

func TestSeedDecidesCohorts(t *testing.T) {
	t.Parallel()
	cohorts := func(seed uint64) map[string]uint64 {
		var mu sync.Mutex
		asked := map[string]uint64{}
		f := serve(t, fl.ServerConfig{Rounds: 4, Parameters: zeros(1), Aggregation: fl.Plain{}, MinClients: 8, ClientsPerRound: 3, Seed: seed})
		for i := range 8 {
			f.join(fmt.Sprint("c", i), stepper(1).before(func(_ context.Context, task fl.Task) {
				mu.Lock()
				defer mu.Unlock()
				asked[fmt.Sprint(task.Round, "/", i)] = task.Seed
			}))
		}
		f.finish()
		return asked
	}
	first := cohorts(1)
	if seeds := slices.Compact(slices.Sorted(maps.Values(first))); len(seeds) != 12 || seeds[11] > math.MaxUint32 {
		t.Errorf("four rounds of three clients had the seeds %v", seeds)
	}
	if !maps.Equal(first, cohorts(1)) {
		t.Error("one seed gave two runs")
	}
	if slices.Equal(slices.Sorted(maps.Keys(first)), slices.Sorted(maps.Keys(cohorts(2)))) {
		t.Error("two seeds gave the same cohorts")
	}
}

func sitsOutIn(rounds ...int) func(int) bool {
	return func(round int) bool { return slices.Contains(rounds, round) }
}

func TestTooFewSurvivorsLeaveTheModel(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		f := serve(t, fl.ServerConfig{Rounds: 9, MaxFailures: 2, Parameters: zeros(5), Aggregation: stage, MinClients: 3})
		nodes := f.joinSteppers(2)
		join(t, stepper(3), fl.NodeConfig{Server: f.url, Name: "c3", SitOut: sitsOutIn(2, 4, 5)})

		wantText(t, f.end(), "2 rounds in a row failed", "only 2 of 3 clients survived", "c3")
		wantAll(t, must(tensor.Values[float32](f.model[0])), 2*threeSteppers)
		var statuses []string
		for _, r := range f.reports {
			if statuses = append(statuses, string(r.Status)); r.Status == fl.RoundFailed && r.Committee != nil && r.Committee.Bytes > 0 {
				t.Errorf("round %d asked the committee about two survivors", r.Round)
			}
		}
		wantText(t, statuses, "[ok failed ok failed failed]")
		wantText(t, nodes[0].end(), "the run ended with an error")
	})
}

func TestTwoSurvivorsMayBeAllowed(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.NFSA{MinSurvivors: 2, Decryptors: 2}, MinClients: 2})
	f.joinSteppers(2)
	wantAll(t, f.finish(), 5.0/3)
}

func TestStragglerCannotStallTheRun(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 3}, MinClients: 4, RoundTimeout: 3 * time.Second})
	f.joinSteppers(3)
	f.join("slow", stepper(4).before(func(ctx context.Context, task fl.Task) {
		if task.Round == 1 {
			<-ctx.Done()
		}
	}))
	wantAll(t, f.finish(), threeSteppers+3)
	wantText(t, f.reports[0].Dropouts, "slow no whole reply within 3s")
}

func TestEvaluationSchedule(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 5, EvaluateEvery: 2, EvaluateClients: 2, Parameters: zeros(1), Aggregation: fl.Plain{}, MinClients: 3})
	f.joinSteppers(3)
	f.finish()
	for _, r := range f.reports {
		if want := r.Round == 2 || r.Round >= 4; (r.Loss != nil) != want || want && r.Evaluation.Clients != 2 {
			t.Errorf("round %d has the evaluation %+v", r.Round, r.Evaluation)
		}
	}
}

func TestFailedEvaluationKeepsTheRound(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 3}, MinClients: 3})
	f.joinSteppers(2)
	noTestData := stepper(3)
	noTestData.evaluate = func(context.Context, fl.Task) (fl.Evaluation, error) { return fl.Evaluation{}, nil }
	f.join("c3", noTestData)
	wantAll(t, f.finish(), threeSteppers)
	wantText(t, f.reports[0].Evaluation.Error, "no examples to evaluate on")
}

type initializer struct {
	trainer
	model fl.Parameters
}

func (i initializer) InitialParameters(context.Context, fl.Task) (fl.Parameters, error) {
	return i.model, nil
}

func TestFirstModelComesFromAClient(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Aggregation: fl.NFSA{Decryptors: 3}, MinClients: 3})
	f.join("c1", stepper(1))
	f.join("c2", initializer{stepper(2), nil})
	f.join("c3", initializer{stepper(3), fl.Parameters{tensor.New("w", []int{2}, []float32{10, 10})}})
	wantAll(t, f.finish(), 10+threeSteppers)

	f = serve(t, fl.ServerConfig{Rounds: 1, Aggregation: fl.NFSA{Decryptors: 3}, MinClients: 3})
	f.joinSteppers(3)
	wantText(t, f.end(), "no client gave a first model", "--init")
}

func TestRunGivesUpOnMissingNodes(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(1), JoinTimeout: 10 * time.Millisecond})
	wantText(t, f.end(), "the run cannot start", "it needs 3 clients, and has 0")
}

func TestStatusStaysSmallOverManyRounds(t *testing.T) {
	t.Parallel()
	const rounds = 400
	f := serve(t, fl.ServerConfig{Rounds: rounds, EvaluateEvery: 50, Parameters: zeros(1), Aggregation: fl.Plain{}, MinClients: 1})
	f.joinSteppers(1)
	wantAll(t, f.finish(), rounds)
	status, evaluations := f.server.Status(), 0
	for _, r := range status.History {
		if r.Loss != nil {
			evaluations++
		}
	}
	if h := status.History; len(h) != 256 || h[0].Round != 1 || h[255].Round != rounds || evaluations != 8 || status.Totals.Rounds != rounds {
		t.Errorf("%d reports with %d evaluations, and totals %+v", len(h), evaluations, status.Totals)
	}
}

func TestServerRunsOnce(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(1)})
	f.await("the start", func(s fl.Status) bool { return s.Run != "" })
	if f.stop(); !errors.Is(f.end(), context.Canceled) || f.server.Status().Phase != fl.PhaseStopped {
		t.Errorf("a stopped run returned %v in phase %s", f.err, f.server.Status().Phase)
	}
	for _, server := range []*fl.Server{f.server, new(fl.Server)} {
		_, err := server.Run(f.ctx, listen(t))
		wantText(t, err, "NewServer")
	}
}

func TestWaitingServerSaysWhatItStillLacks(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(2), MinClients: 3})
	eventually(t, "the first note", func() bool { return f.log.has("needs 3 clients, and has 0") })
	f.joinSteppers(2)
	eventually(t, "the next note", func() bool { return f.log.has("needs 3 clients, and has 2") })
}

func TestEvaluationThatIsStoppedSaysSo(t *testing.T) {
	t.Parallel()
	evaluating := make(chan struct{})
	f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(2), MinClients: 3, Evaluator: func(ctx context.Context, _ fl.Task) (fl.Evaluation, error) {
		close(evaluating)
		<-ctx.Done()
		return fl.Evaluation{}, ctx.Err()
	}})
	f.joinSteppers(3)
	<-evaluating
	f.stop()
	if err := f.end(); !errors.Is(err, context.Canceled) || f.reports[0].Evaluation.Error != "the run was stopped" {
		t.Errorf("the run ends with %v, after %+v", err, f.reports[0].Evaluation)
	}
}
