package fl_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"gonum.org/v1/gonum/stat"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/tensor"
)

var lossToTen = map[string]privacy.Range{"loss": {Low: 0, High: 10}}

// privateRun is for three clients, who are also the committee.
func privateRun(b privacy.Budget, rounds, values int) fl.ServerConfig {
	return fl.ServerConfig{Rounds: rounds, Parameters: zeros(values), Privacy: &b, MinClients: 3, Aggregation: fl.NFSA{Decryptors: 3}}
}

// idler changes nothing.
func idler() trainer {
	tr := stepper(1)
	tr.fit = func(_ context.Context, task fl.Task) (fl.Update, error) {
		return fl.Update{Parameters: task.Parameters, NumExamples: 1}, nil
	}
	return tr
}

// wantNoise fails once in 1e8 by chance.
func wantNoise(t *testing.T, model fl.Parameters, mean, deviation float64) {
	t.Helper()
	values := floats(model[0])
	gotMean, got := stat.MeanStdDev(values, nil)
	n := float64(len(values))
	if math.Abs(gotMean-mean) > 6*deviation/math.Sqrt(n) || math.Abs(got/deviation-1) > 6/math.Sqrt(2*n)+privacy.FineEnough {
		t.Errorf("the values are %g ± %g, want %g ± %g", gotMean, got, mean, deviation)
	}
}

func TestPrivateRunAddsThePlannedNoise(t *testing.T) {
	t.Parallel()
	config := privateRun(privacy.Budget{Epsilon: 7.82, Clip: 2}, 4, 20_000)
	config.MinClients = 10
	f := serve(t, config)
	var last *node
	for i := range 10 {
		last = f.join(fmt.Sprint("c", i), idler())
	}
	f.finish()
	// dp-accounting gives 7.82 for a multiplier of 6.5 in 100 rounds, and so for 1.3 in 4. Nine of
	// ten must survive, and one may be corrupt.
	inMean := 1.3 * 2 * math.Sqrt(10.0/8) / 10
	wantNoise(t, f.model, 0, math.Sqrt(4)*inMean)

	first, status := f.reports[0], f.server.Status().Privacy
	if math.Abs(first.Noise/inMean-1) > privacy.FineEnough || first.Clip != 2 || first.NumExamples != 0 || first.MaskSeconds != 0 || f.reports[3].Evaluation != nil {
		t.Errorf("the first report is %+v, and the last %+v", first, f.reports[3])
	}
	if spent := *f.reports[3].Epsilon; *first.Epsilon > 4 || spent < 7.8 || spent > 7.82 || status.Spent != spent {
		t.Errorf("epsilon goes from %g to %g, and the status is %+v", *first.Epsilon, spent, status)
	}
	must(0, last.end())
	wantText(t, last.log, fmt.Sprintf(`"privacy spent" client=c9 task=fit round=4 epsilon=%v`, status.Spent))
	wantText(t, f.log, "will swamp the signal", "declares no metric")
}

func TestAnOptimiserLeavesANoisedVarianceAlone(t *testing.T) {
	t.Parallel()
	config := privateRun(privacy.Budget{Epsilon: 1, Clip: 1}, 3, 1)
	small := slices.Repeat([]float32{0.01}, 500)
	config.Parameters = fl.Parameters{tensor.New("bn/var", []int{500}, small), tensor.New("bn/scale", []int{500}, slices.Clone(small))}
	config.Strategy = must(fedavg.FedAdam())
	f := serve(t, config)
	for i := range 3 {
		f.join(fmt.Sprint("c", i), idler())
	}
	f.finish()
	if variance, scale := slices.Min(floats(f.model[0])), slices.Min(floats(f.model[1])); variance <= 0 || scale >= 0 {
		t.Errorf("the least variance is %g, and the least scale %g", variance, scale)
	}
}

func TestNothingButNoiseTellsOfAFailure(t *testing.T) {
	t.Parallel()
	failing := func(fail func(*fl.Update) error) trainer {
		return trainer{
			fit: func(ctx context.Context, task fl.Task) (fl.Update, error) {
				update, _ := stepper(1000).fit(ctx, task)
				return update, fail(&update)
			},
			evaluate: func(context.Context, fl.Task) (fl.Evaluation, error) { return fl.Evaluation{}, fail(new(fl.Update)) },
		}
	}
	trainers := map[string]trainer{
		"error":   failing(func(*fl.Update) error { return errors.New("a secret") }),
		"decline": failing(func(*fl.Update) error { return fl.Decline("a secret") }),
		"panic":   failing(func(*fl.Update) error { panic("a secret") }),
		"nan":     failing(func(u *fl.Update) error { shift(u.Parameters, math.NaN); return nil }),
		"empty":   failing(func(u *fl.Update) error { u.NumExamples = 0; return nil }),
		"shape":   failing(func(u *fl.Update) error { u.Parameters = zeros(1); return nil }),
		"huge":    stepper(1e9).after(func(u *fl.Update) { u.Metrics["a secret"] = 1 }),
	}
	const values = 4000
	play := func(b *privacy.Budget) (*federation, map[string]*node) {
		f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(values), Privacy: b, MinClients: len(trainers), Aggregation: fl.NFSA{Decryptors: 3}})
		nodes := map[string]*node{}
		for name, tr := range trainers {
			nodes[name] = f.join(name, tr)
		}
		_ = f.end()
		return f, nodes
	}
	open, _ := play(nil)
	wantText(t, open.log, "a secret", "NaN", "no examples")

	f, nodes := play(&privacy.Budget{Epsilon: 400, Clip: 7, Metrics: lossToTen})
	report := f.reports[0]
	if f.finish(); f.log.has("secret") || report.Clients != len(trainers) || report.Evaluation.Clients != len(trainers) {
		t.Errorf("the server can tell: %+v", report)
	}
	// One norm over seven clients, spread over all values, less the metric's part.
	wantNoise(t, f.model, math.Sqrt(0.96/values), report.Noise)
	for name, n := range nodes {
		if must(0, n.end()); n.log.has("sending noise alone") == (name == "huge") {
			t.Errorf("%s has the log %s", name, n.log)
		}
	}
}

func TestOnlyDeclaredMetricsAreSentAndEvaluationIsPaidFor(t *testing.T) {
	t.Parallel()
	config := privateRun(privacy.Budget{Epsilon: 500, Metrics: map[string]privacy.Range{"loss": {Low: 0, High: 2}}}, 3, 4)
	config.EvaluateEvery, config.MinClients = 2, 20
	f := serve(t, config)
	f.joinSteppers(20)
	f.finish()
	// All but the first are clamped to 2. The noise on that is 0.02.
	if last := f.reports[2]; f.reports[0].Evaluation != nil || f.reports[1].Loss == nil || math.Abs(*last.Loss-1.95) > 0.15 || last.Evaluation.NumExamples != 0 {
		t.Errorf("the reports are %+v", f.reports)
	}
	if second, third := *f.reports[1].Epsilon, *f.reports[2].Epsilon; third < 495 || third > 500 || second > 0.7*third {
		t.Errorf("epsilon goes from %g to %g", second, third)
	}
	if f.reports[2].Clip < 2*f.reports[0].Clip {
		t.Errorf("every change was clipped, and the norm went from %g to %g", f.reports[0].Clip, f.reports[2].Clip)
	}
}

func TestEvaluatorTakesTheClientsPlace(t *testing.T) {
	t.Parallel()
	config := privateRun(privacy.Budget{Epsilon: 8}, 2, 4)
	config.Evaluator = func(_ context.Context, task fl.Task) (fl.Evaluation, error) {
		if clear(task.Parameters[0].Data); task.Round == 1 {
			panic("no data")
		}
		return fl.Evaluation{NumExamples: 5, Metrics: fl.Metrics{"accuracy": 0.5, "odd": math.NaN()}}, nil
	}
	config.Dir = t.TempDir()
	f := serve(t, config)
	f.joinSteppers(3)
	if last := f.finish(); slices.Max(last) == 0 && slices.Min(last) == 0 || *f.reports[1].Accuracy != 0.5 || !f.reports[1].Evaluation.Central {
		t.Errorf("the model is %v, and the report %+v", last, f.reports[1])
	}
	wantText(t, f.reports[0].Evaluation.Error, "no data")
}

func TestInterruptedPrivateRoundStaysSpent(t *testing.T) {
	t.Parallel()
	config := privateRun(privacy.Budget{Epsilon: 8, Metrics: lossToTen}, 3, 4)
	config.Dir = t.TempDir()
	first := serve(t, config)
	first.joinSteppers(2)
	site := first.join("c3", stepper(3).before(func(ctx context.Context, task fl.Task) {
		if task.Round == 2 {
			first.stop()
			<-ctx.Done()
		}
	}))
	wantText(t, first.end(), "canceled")

	config = resumed(config)
	for want, change := range map[string]func(*fl.ServerConfig){
		"give that again":   func(c *fl.ServerConfig) { c.Privacy = nil },
		"beyond the budget": func(c *fl.ServerConfig) { c.Rounds = 6 },
	} {
		other := config
		change(&other)
		wantText(t, serve(t, other).end(), want)
	}
	second := serveOn(t, first.address(), config)
	second.finish()
	lost, last := second.reports[0], second.reports[1]
	if must(0, site.end()); lost.Round != 2 || lost.Status != fl.RoundFailed || last.Status != fl.RoundOK || *last.Epsilon < 7.95 || *last.Epsilon > 8 {
		t.Errorf("the resumed rounds are %+v", second.reports)
	}
}

func TestRunWithoutABudgetCannotTakeOneUp(t *testing.T) {
	t.Parallel()
	config := savedRun(t.TempDir(), 1)
	play(t, config)
	config.Rounds, config.Privacy = 2, &privacy.Budget{Epsilon: 8}
	wantText(t, serve(t, resumed(config)).end(), "started without a privacy budget")
}

// The fixture has two rounds of privateRun, with this budget.
func TestPrivateRunOfVersion2Resumes(t *testing.T) {
	t.Parallel()
	config := privateRun(privacy.Budget{Epsilon: 8, Metrics: lossToTen}, 2, 4)
	if config.Dir = *writeFixture; config.Dir != "" {
		play(t, config)
	}
	config.Dir, config.Rounds = t.TempDir(), 3
	must(0, os.CopyFS(config.Dir, os.DirFS("testdata/run-v2")))
	wantText(t, serve(t, resumed(config)).end(), "has spent 8", "beyond the budget")
	config.Privacy = &privacy.Budget{Epsilon: 12, Metrics: lossToTen}
	last := play(t, resumed(config)).reports[0]
	if history := readHistory(t, config.Dir); len(history) != 3 || *last.Epsilon < 10 || *last.Epsilon > 12 || last.Clip == history[0].Clip {
		t.Errorf("the history is %+v", history)
	}
}

func TestPrivateSettingsThatCannotWork(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 0, func(terms *charter.Terms) { terms.Privacy = &privacy.Budget{Epsilon: 2} })
	for want, change := range map[string]func(*fl.ServerConfig){
		"needs secure aggregation":   func(c *fl.ServerConfig) { c.Aggregation = fl.Plain{} },
		"fixed range has no effect":  func(c *fl.ServerConfig) { c.Aggregation = fl.NFSA{FixedRange: 1} },
		"leaves nobody to add noise": func(c *fl.ServerConfig) { c.Aggregation = fl.NFSA{MinSurvivors: 3, CorruptClients: new(3)} },
		"no effect without":          func(c *fl.ServerConfig) { c.Privacy, c.Aggregation = nil, fl.NFSA{CorruptClients: new(0)} },
		"never give the 18":          func(c *fl.ServerConfig) { c.ClientsPerRound, c.EvaluateClients = 20, 10 },
		"the charter has epsilon 2":  func(c *fl.ServerConfig) { c.Charter = s.charter },
		"belongs to BatchNorm": func(c *fl.ServerConfig) {
			c.Privacy, c.Parameters = byExample(1), append(c.Parameters, tensor.Zeros("bn.running_var", tensor.Float32, []int{1}))
		},
	} {
		config := privateRun(privacy.Budget{Epsilon: 8}, 2, 4)
		change(&config)
		_, err := fl.NewServer(config)
		wantText(t, err, want)
	}

	config := privateRun(privacy.Budget{Epsilon: 8}, 2, 10_000)
	config.Aggregation = fl.NFSA{Decryptors: 3, Bits: 12}
	f := serve(t, config)
	f.joinSteppers(3)
	if wantText(t, f.end(), "12 bits are too coarse", "use 19"); len(f.reports) != 0 {
		t.Errorf("it played %d rounds first", len(f.reports))
	}
}

func TestSuggestedEpsilonIsAboutTheLeastThatDoes(t *testing.T) {
	t.Parallel()
	for _, budget := range []privacy.Budget{{Epsilon: 8}, {Epsilon: 8, Unit: privacy.Example, Examples: 3000, SampleRate: 0.2}} {
		played := must(privacy.NewPlan(budget, privacy.Study{Rounds: 10}))
		amend := func(epsilon float64) error {
			budget.Epsilon = epsilon
			return fl.CheckAmendment(played, must(privacy.NewPlan(budget, privacy.Study{Rounds: 22})))
		}
		refusal := amend(8)
		_, advice, _ := strings.Cut(fmt.Sprint(refusal), "raise epsilon to ")
		if epsilon, err := strconv.ParseFloat(advice, 64); err != nil || amend(epsilon) != nil || amend(0.97*epsilon) == nil {
			t.Errorf("by %s, the refusal is: %v", played.Unit, refusal)
		}
	}
}
