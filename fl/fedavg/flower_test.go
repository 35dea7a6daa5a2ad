package fedavg_test

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/fl/robust"
	"github.com/nfsa-fl/nfsa/tensor"
)

const rounds = 5

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func floats(t tensor.Tensor) []float64 {
	values := make([]float64, t.Len())
	t.ReadFloats(values, 0)
	return values
}

// A fixture is what testdata/generate.py recorded of Flower.
type fixture fl.Parameters

func loadFixture() fixture { return must(tensor.Load("testdata/flower.safetensors")) }

// under returns the tensors whose names begin with the formatted prefix, without it.
func (f fixture) under(format string, args ...any) (tensors fl.Parameters) {
	for _, t := range f {
		var ok bool
		if t.Name, ok = strings.CutPrefix(t.Name, fmt.Sprintf(format, args...)); ok {
			tensors = append(tensors, t)
		}
	}
	return tensors
}

// A replay is one of the fixture's clients. It keeps each model that it is asked to evaluate.
type replay struct {
	fixture
	index, examples int
	models          map[int]fl.Parameters
}

func (r *replay) Fit(_ context.Context, task fl.Task) (fl.Update, error) {
	deltas := must(tensor.Match(r.under("delta/%d/%d/", task.Round, r.index), task.Parameters))
	for i, t := range task.Parameters {
		values := floats(t)
		for j, delta := range floats(deltas[i]) {
			values[j] += delta
		}
		t.WriteFloats(values, 0)
	}
	return fl.Update{Parameters: task.Parameters, NumExamples: r.examples}, nil
}

func (r *replay) Evaluate(_ context.Context, task fl.Task) (fl.Evaluation, error) {
	for _, t := range task.Parameters {
		r.models[task.Round] = append(r.models[task.Round], t.Clone())
	}
	return fl.Evaluation{NumExamples: 1, Metrics: fl.Metrics{"loss": 1}}, nil
}

// run takes a real server and the fixture's clients through config, and returns each round's model.
func (f fixture) run(t *testing.T, config fl.ServerConfig) map[int]fl.Parameters {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	examples, listener := floats(f.under("examples")[0]), must(net.Listen("tcp", "127.0.0.1:0"))
	config.Parameters, config.MinClients, config.ClientsPerRound = f.under("initial/"), len(examples), len(examples)
	config.Logger = slog.New(slog.DiscardHandler)

	var client *replay
	group, ctx := errgroup.WithContext(ctx)
	for i, n := range examples {
		r := &replay{f, i, int(n), map[int]fl.Parameters{}}
		client = r
		group.Go(func() error {
			return fl.Join(ctx, r, fl.NodeConfig{Server: "ws://" + listener.Addr().String(), Name: fmt.Sprint("client-", i), Logger: config.Logger})
		})
	}
	group.Go(func() error {
		_, err := must(fl.NewServer(config)).Run(ctx, listener)
		return err
	})
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	return client.models
}

func (f fixture) compare(t *testing.T, name string, config fl.ServerConfig) {
	config.Rounds = rounds
	models, worst := f.run(t, config), 0.0
	for round := 1; round <= rounds; round++ {
		want := f.under("%s/%d/", name, round)
		if len(want) == 0 || len(models[round]) != len(want) {
			t.Fatalf("round %d: got %v, want %v", round, models[round], want)
		}
		for _, got := range models[round] {
			wanted := floats(want[slices.IndexFunc(want, func(t tensor.Tensor) bool { return t.Name == got.Name })])
			for i, v := range floats(got) {
				worst = max(worst, math.Abs(v-wanted[i]))
			}
		}
	}
	if t.Logf("the largest difference from Flower is %.1e", worst); !(worst <= 1e-6) {
		t.Fail()
	}
}

func strategies() map[string]fl.Strategy {
	return map[string]fl.Strategy{
		"fedavg":              fedavg.FedAvg(),
		"fedprox":             must(fedavg.FedProx()),
		"fedavgm":             must(fedavg.FedAvgM()),
		"fedavgm-tuned":       must(fedavg.FedAvgM(fedavg.ServerLearningRate(0.7), fedavg.ServerMomentum(0.5))),
		"fedavgm-no-momentum": must(fedavg.FedAvgM(fedavg.ServerLearningRate(1.5), fedavg.ServerMomentum(0))),
		"fedadam":             must(fedavg.FedAdam()),
		"fedadam-tuned":       must(fedavg.FedAdam(fedavg.Eta(0.03), fedavg.Beta1(0), fedavg.Beta2(0.9), fedavg.Tau(0.01))),
		"fedyogi":             must(fedavg.FedYogi()),
		"fedyogi-tuned":       must(fedavg.FedYogi(fedavg.Eta(0.05), fedavg.Beta1(0.5), fedavg.Beta2(0.3), fedavg.Tau(0.01))),
		"fedadagrad":          must(fedavg.FedAdagrad()),
		"fedadagrad-tuned":    must(fedavg.FedAdagrad(fedavg.Eta(0.02), fedavg.Tau(0.05))),
	}
}

func TestStrategiesMatchFlower(t *testing.T) {
	f := loadFixture()
	for stage, aggregation := range map[string]fl.Aggregation{"nfsa": fl.NFSA{}, "none": fl.Plain{}} {
		for name, strategy := range strategies() {
			if stage == "nfsa" && name != strategy.Name() {
				continue // the stage is the same whatever the settings
			}
			t.Run(stage+"/"+name, func(t *testing.T) {
				t.Parallel()
				f.compare(t, name, fl.ServerConfig{Aggregation: aggregation, Strategy: strategy})
			})
		}
	}
	for name, strategy := range map[string]fl.UpdateStrategy{
		"median":             robust.Median(),
		"trimmed-mean":       must(robust.TrimmedMean(0.2)),
		"trimmed-mean-tuned": must(robust.TrimmedMean(0.4)),
		"krum":               must(robust.Krum(0)),
		"krum-tuned":         must(robust.Krum(1)),
	} {
		t.Run("none/"+name, func(t *testing.T) {
			t.Parallel()
			f.compare(t, name, fl.ServerConfig{Aggregation: fl.Plain{Strategy: strategy}})
		})
	}
}

func TestStateSurvivesResume(t *testing.T) {
	f := loadFixture()
	for _, name := range []string{"fedavgm", "fedadam", "fedyogi", "fedadagrad"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			run := func(rounds int, dir string, resume bool) map[int]fl.Parameters {
				config := fl.ServerConfig{Rounds: rounds, Strategy: strategies()[name], Dir: dir, Resume: resume}
				if name != "fedadam" { // one under NFSA is enough, and the rest are quicker without
					config.Aggregation = fl.Plain{}
				}
				return f.run(t, config)
			}
			dir := t.TempDir()
			unbroken := run(rounds, "", false)
			run(2, dir, false)
			resumed := run(rounds, dir, true)
			if len(resumed) != rounds-2 || !slices.EqualFunc(resumed[rounds], unbroken[rounds], tensor.Tensor.Equal) {
				t.Errorf("after %d more rounds, the model is not that of an unbroken run", len(resumed))
			}
		})
	}
}
