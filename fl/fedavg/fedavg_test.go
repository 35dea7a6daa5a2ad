package fedavg_test

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/tensor"
)

func TestBadOptionsAreNamed(t *testing.T) {
	refusal := func(_ fl.Strategy, err error) string { return fmt.Sprint(err) }
	for want, got := range map[string]string{
		`"fedadagrad" has no setting "beta-1": it takes eta, tau`: refusal(fedavg.FedAdagrad(fedavg.Beta1(0.9))),
		`has no setting ""`:            refusal(fedavg.FedProx(fedavg.Option{})),
		"proximal-mu is -1":            refusal(fedavg.FedProx(fedavg.ProximalMu(-1))),
		"server-momentum is 1,":        refusal(fedavg.FedAvgM(fedavg.ServerMomentum(1))),
		"server-learning-rate is +Inf": refusal(fedavg.FedAvgM(fedavg.ServerLearningRate(math.Inf(1)))),
		"tau is 0,":                    refusal(fedavg.FedAdam(fedavg.Tau(0))),
		"beta-2 is NaN":                refusal(fedavg.FedYogi(fedavg.Beta2(math.NaN()))),
	} {
		if !strings.Contains(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestFedProxTellsTrainersOfBothFlowerAPIs(t *testing.T) {
	config := fl.Config{"lr": 0.1}
	must(fedavg.FedProx(fedavg.ProximalMu(0.5))).(fl.Configurer).Configure(1, config)
	if !maps.Equal(config, fl.Config{"lr": 0.1, "proximal-mu": 0.5, "proximal_mu": 0.5}) {
		t.Error(config)
	}
}

func TestStateOfAnotherModelIsRefused(t *testing.T) {
	model := func(length int) fl.Parameters { return fl.Parameters{tensor.Zeros("w", tensor.Float32, []int{length})} }
	before, after := must(fedavg.FedAdam()), must(fedavg.FedAdam())
	must(before.Step(1, model(2), model(2)))
	if err := after.(fl.Stateful).Restore(before.(fl.Stateful).State()); err != nil {
		t.Fatal(err)
	}
	if _, err := after.Step(2, model(3), model(3)); !strings.Contains(fmt.Sprint(err), "from another model") {
		t.Errorf("got %v", err)
	}
}

// Checkpoints hold these names and types, so they are part of that format.
func TestStateLayout(t *testing.T) {
	for name, want := range map[string]string{
		"fedavgm":    "[m/a float32[2] m/b float64[]]",
		"fedadagrad": "[v/a float32[2] v/b float64[]]",
		"fedadam":    "[m/a float32[2] v/a float32[2] m/b float64[] v/b float64[]]",
		"fedyogi":    "[m/a float32[2] v/a float32[2] m/b float64[] v/b float64[]]",
	} {
		strategy, model := strategies()[name], fl.Parameters{tensor.Zeros("a", tensor.Float16, []int{2}), tensor.Zeros("b", tensor.Float64, nil)}
		must(strategy.Step(1, model, fl.Parameters{model[0].Clone(), model[1].Clone()}))
		if got := fmt.Sprint(strategy.(fl.Stateful).State()); got != want || strategy.Name() != name {
			t.Errorf("%s keeps %s, want %s to keep %s", strategy.Name(), got, name, want)
		}
	}
}

func TestEveryValueOfALongTensorHasItsOwnMomentum(t *testing.T) {
	const length = 2500
	strategy := must(fedavg.FedAvgM(fedavg.ServerMomentum(0.5)))
	deltas, want := make([]float32, length), make([]float64, length)
	for i := range deltas {
		deltas[i], want[i] = float32(i), 1.5*float64(i)
	}
	global := fl.Parameters{tensor.Zeros("w", tensor.Float32, []int{length})}
	global = must(strategy.Step(1, global, fl.Parameters{tensor.New("w", []int{length}, deltas)}))
	global = must(strategy.Step(2, global, fl.Parameters{global[0].Clone()}))
	if !slices.Equal(floats(global[0]), want) {
		t.Error("a round without change did not add half of the first delta")
	}
}
