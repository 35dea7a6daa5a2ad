package fl_test

import (
	"context"
	"flag"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/tensor"
)

// scored is a run in which the model after round r holds r*threeSteppers, and has the r-th of losses.
func scored(dir string, losses ...float64) fl.ServerConfig {
	return fl.ServerConfig{
		Rounds: len(losses), Parameters: zeros(3), Dir: dir, MinClients: 3, Aggregation: fl.NFSA{Decryptors: 3}, Best: "loss",
		Evaluator: func(_ context.Context, task fl.Task) (fl.Evaluation, error) {
			return fl.Evaluation{Metrics: fl.Metrics{"loss": losses[task.Round-1], "gain": -losses[task.Round-1]}}, nil
		},
	}
}

func playScored(t *testing.T, config fl.ServerConfig) *federation {
	t.Helper()
	f := serve(t, config)
	nodes := f.joinSteppers(3)
	f.finish()
	if len(f.reports) > 0 && nodes[0].end() != nil {
		t.Errorf("a client ended with %v", nodes[0].err)
	}
	return f
}

func wantBest(t *testing.T, f *federation, dir string, round, played int) {
	t.Helper()
	if s := f.server.Status(); s.Best.Round != round || s.Totals.Rounds != played || s.Phase != fl.PhaseDone {
		t.Errorf("the run is %s after %d rounds, and the best is %+v", s.Phase, s.Totals.Rounds, s.Best)
	}
	for file, round := range map[string]int{"best.safetensors": round, "model.safetensors": played} {
		wantAll(t, must(tensor.Values[float32](must(fl.LoadModel(filepath.Join(dir, file)))[0])), float64(round)*threeSteppers)
	}
}

func TestBestModelIsKeptAndTheRunStops(t *testing.T) {
	t.Parallel()
	for _, best := range []string{"", "loss", "max:gain"} {
		dir := t.TempDir()
		config := scored(dir, 5, 3, 4, 2, 2, math.NaN(), 7, 1)
		config.Best, config.StopAfter = best, 3
		f := playScored(t, config)
		wantBest(t, f, dir, 4, 7)
		wantText(t, f.server.Status().EndedEarly, "has not improved in the 3 evaluations since round 4")
		for _, r := range readHistory(t, dir) {
			if r.Best != slices.Contains([]int{1, 2, 4}, r.Round) {
				t.Errorf("round %d has best %v", r.Round, r.Best)
			}
		}
	}
}

func TestRunThatDivergesAtOnceStops(t *testing.T) {
	t.Parallel()
	config := scored(t.TempDir(), math.NaN(), math.NaN(), 1)
	config.StopAfter = 2
	if s := playScored(t, config).server.Status(); s.Totals.Rounds != 2 || s.Best.Round != 0 {
		t.Errorf("after %d rounds the best is %+v", s.Totals.Rounds, s.Best)
	}
}

func TestBestAndItsPatienceLastAcrossResumes(t *testing.T) {
	t.Parallel()
	dir, losses := t.TempDir(), []float64{5, 2, 4, 3, 6, 1, 9}
	playScored(t, scored(dir, losses[:3]...))

	config := resumed(scored(dir, losses...))
	config.StopAfter = 3
	wantBest(t, playScored(t, config), dir, 2, 5)
	wantBest(t, playScored(t, config), dir, 2, 5) // it stays over
	config.StopAfter = 4
	wantBest(t, playScored(t, config), dir, 6, 7)
}

var writeBestFixture = flag.String("write-best-fixture", "", "write a run with a best model and an attendance to this new folder")

func TestSavedRunWithABestModelGoesOn(t *testing.T) {
	t.Parallel()
	if *writeBestFixture != "" {
		config := scored(*writeBestFixture, 2, 5)
		config.Enough = 3
		playScored(t, config)
	}
	dir := t.TempDir()
	must(0, os.CopyFS(dir, os.DirFS("testdata/run-v1-best")))
	config := resumed(scored(dir, 2, 5, 4, 1))
	config.StopAfter = 2
	wantBest(t, playScored(t, config), dir, 1, 3)
}

func TestResumeMendsTheBestFile(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	best := filepath.Join(dir, "best.safetensors")
	playScored(t, scored(dir, 5))
	older := must(os.ReadFile(best))
	playScored(t, resumed(scored(dir, 5, 2)))

	must(0, os.WriteFile(best, older, 0o666)) // as if killed between the checkpoint and the file
	wantBest(t, playScored(t, resumed(scored(dir, 5, 2, 4))), dir, 2, 3)

	must(0, os.WriteFile(best, older, 0o666)) // and now no checkpoint can replace it
	f := playScored(t, resumed(scored(dir, 5, 2, 4, 8)))
	wantBest(t, f, dir, 4, 4)
	wantText(t, f.log, "the best model's file is missing or changed")

	config := resumed(scored(dir, 5, 2, 4, 8, 3))
	config.Best = "max:loss"
	wantText(t, serve(t, config).end(), `its best model has the lowest "loss" on the server's own data, not the highest`)
	must(0, os.Remove(best))
	wantBest(t, playScored(t, config), dir, 5, 5)
	if aside := must(filepath.Glob(filepath.Join(dir, "set-aside", "best.*"))); len(aside) != 2 {
		t.Errorf("the files that were replaced are %v", aside)
	}
}

func TestBestThatCannotWorkIsRefused(t *testing.T) {
	t.Parallel()
	for want, config := range map[string]fl.ServerConfig{
		`use "min:score" or "max:score"`: {Best: "score"},
		`use "min:dice_loss" or`:         {Best: "dice_loss"},
		"names no metric":                {Best: "max:"},
		"only declared metrics":          {Best: "accuracy", Privacy: &privacy.Budget{Epsilon: 1, Metrics: lossToTen}},
	} {
		config.Rounds = 1
		_, err := fl.NewServer(config)
		wantText(t, err, want)
	}

	config := scored(t.TempDir(), 1, 2, 3)
	config.Best = "val_loss"
	f := serve(t, config)
	f.joinSteppers(3)
	wantText(t, f.end(), `chosen by "val_loss", but the evaluation has only ["gain" "loss"]`)
	if got := len(readHistory(t, config.Dir)); got != 1 {
		t.Errorf("%d rounds are saved", got)
	}
}

func TestOnRoundSeesTheModelAndFinishesTheRun(t *testing.T) {
	t.Parallel()
	var f *federation
	config := scored(t.TempDir(), 3, 2, 1)
	config.OnRound = func(r fl.Report) {
		model := f.server.Model()
		wantAll(t, must(tensor.Values[float32](model[0])), float64(r.Round)*threeSteppers)
		if clear(model[0].Data); r.Round == 2 {
			f.server.Finish()
		}
	}
	f = serve(t, config)
	nodes := f.joinSteppers(3)
	f.finish()
	if wantBest(t, f, config.Dir, 2, 2); nodes[0].end() != nil {
		t.Errorf("a client ended with %v", nodes[0].err)
	}
}
