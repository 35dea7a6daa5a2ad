package command

import (
	"fmt"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/tensor"
)

func choose(line string) (strategy fl.Strategy, updateStrategy fl.UpdateStrategy, err error) {
	app := &cli.App{Flags: StrategyFlags(), Writer: io.Discard, Action: func(c *cli.Context) (err error) {
		strategy, updateStrategy, err = ChooseStrategy(c)
		return err
	}}
	err = app.Run(strings.Fields("test " + line))
	return strategy, updateStrategy, err
}

func model(w float64) fl.Parameters { return fl.Parameters{tensor.New("w", nil, []float64{w})} }

// behaviour spells what a strategy tells trainers, and where it takes a weight in three rounds.
func behaviour(t *testing.T, strategy fl.Strategy, err error) string {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	config, global := fl.Config{}, model(0)
	if configurer, ok := strategy.(fl.Configurer); ok {
		configurer.Configure(1, config)
	}
	for i, mean := range []float64{1, -2, 4} {
		if global, err = strategy.Step(i+1, global, model(mean)); err != nil {
			t.Fatal(err)
		}
	}
	return fmt.Sprintf("%s %v %x", strategy.Name(), config, global[0].Data)
}

func TestEachNameGivesItsKindOfStrategy(t *testing.T) {
	for i, name := range strategyNames {
		strategy, updateStrategy, err := choose("--strategy " + name)
		var got, other interface{ Name() string } = strategy, updateStrategy
		if i >= len(strategyNames)-3 { // as --help has it
			got, other = other, got
		}
		if err != nil || got == nil || got.Name() != name || other != nil {
			t.Errorf("%s: got %v, %v, %v", name, strategy, updateStrategy, err)
		}
	}
}

func TestSettingsReachTheOptimizers(t *testing.T) {
	spell := func(strategy fl.Strategy, err error) string { return behaviour(t, strategy, err) }
	for line, want := range map[string]string{
		"":                                   spell(fedavg.FedAvg(), nil),
		"--strategy fedprox --proximal-mu 0": spell(fedavg.FedProx(fedavg.ProximalMu(0))),
		"--strategy fedavgm --server-learning-rate 2 --server-momentum 0.3": spell(
			fedavg.FedAvgM(fedavg.ServerLearningRate(2), fedavg.ServerMomentum(0.3))),
		"--strategy fedadam --eta 0.2 --beta-1 0.3 --beta-2 0.4 --tau 0.5": spell(
			fedavg.FedAdam(fedavg.Eta(0.2), fedavg.Beta1(0.3), fedavg.Beta2(0.4), fedavg.Tau(0.5))),
		"--strategy fedyogi --beta-1 0": spell(fedavg.FedYogi(fedavg.Beta1(0))),
		"--strategy fedadagrad":         spell(fedavg.FedAdagrad()),
	} {
		strategy, _, err := choose(line)
		if got := spell(strategy, err); got != want {
			t.Errorf("%q gives %s, want %s", line, got, want)
		}
	}
}

func TestSettingsReachTheRobustStrategies(t *testing.T) {
	for line, want := range map[string]float64{
		"--strategy trimmed-mean":                 (1 + 2 + 12) / 3,
		"--strategy trimmed-mean --beta 0":        (0 + 1 + 2 + 12 + 15) / 5,
		"--strategy krum":                         2,
		"--strategy krum --num-malicious-nodes 1": 1,
	} {
		_, strategy, err := choose(line)
		if err != nil {
			t.Fatal(err)
		}
		var updates []fl.Update
		for _, w := range []float64{0, 1, 2, 12, 15} {
			updates = append(updates, fl.Update{Parameters: model(w), NumExamples: 1})
		}
		if got, err := strategy.Combine(updates); err != nil || !got[0].Equal(model(want)[0]) {
			t.Errorf("%q does not give %v (%v)", line, want, err)
		}
	}
}

func TestWrongSettingsAreRefusedByName(t *testing.T) {
	for line, want := range map[string]string{
		"--strategy adam":                           "use fedavg, fedprox",
		"--proximal-mu 0.1":                         `--proximal-mu has no effect with strategy "fedavg"`,
		"--strategy fedadam --beta 0.9":             `--beta has no effect with strategy "fedadam"`,
		"--strategy median --eta 1":                 "--eta has no effect",
		"--strategy median --num-malicious-nodes 1": "--num-malicious-nodes has no effect",
		"--strategy fedadagrad --beta-1 0.9":        `no setting "beta-1": it takes eta, tau`,
		"--strategy fedyogi --eta 0":                "eta is 0",
		"--strategy trimmed-mean --beta 0.5":        "below 0.5",
		"--strategy krum --num-malicious-nodes -1":  "at least 0",
	} {
		if _, _, err := choose(line); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q: got %v, want %q", line, err, want)
		}
	}
}

// The manual's table gives each strategy as the flags that spell out its defaults.
func TestTheManualHasTheDefaults(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/guide/strategies.md")
	if err != nil {
		t.Fatal(err)
	}
	for name := range optimizers {
		_, row, _ := strings.Cut(string(manual), "\n| `"+name+"` | `")
		settings, _, _ := strings.Cut(row, "`")
		plain, _, err := choose("--strategy " + name)
		spelled, _, spelledErr := choose("--strategy " + name + " " + settings)
		if settings == "" || behaviour(t, plain, err) != behaviour(t, spelled, spelledErr) {
			t.Errorf("the defaults of %s are not %q", name, settings)
		}
	}
}
