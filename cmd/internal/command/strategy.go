package command

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/fl/robust"
)

var strategyNames = []string{"fedavg", "fedprox", "fedavgm", "fedadam", "fedyogi", "fedadagrad", "median", "trimmed-mean", "krum"}

// optimizers are the strategies that take options. Each refuses those that are not its own.
var optimizers = map[string]func(...fedavg.Option) (fl.Strategy, error){
	"fedprox": fedavg.FedProx, "fedavgm": fedavg.FedAvgM,
	"fedadam": fedavg.FedAdam, "fedyogi": fedavg.FedYogi, "fedadagrad": fedavg.FedAdagrad,
}

var strategyOptions = []struct {
	name, fallback, usage string
	option                func(float64) fedavg.Option
}{
	{"proximal-mu", "0.01", "fedprox: weight `MU` of the proximal term", fedavg.ProximalMu},
	{"server-learning-rate", "1", "fedavgm: the server's step size `X`", fedavg.ServerLearningRate},
	{"server-momentum", "0.9", "fedavgm: the server's momentum `X`", fedavg.ServerMomentum},
	{"eta", "0.1, or 0.01 for fedyogi", "fedadam, fedyogi, fedadagrad: the server's step size `X`", fedavg.Eta},
	{"beta-1", "0.9", "fedadam, fedyogi: decay `X` of the first moment", fedavg.Beta1},
	{"beta-2", "0.99", "fedadam, fedyogi: decay `X` of the second moment", fedavg.Beta2},
	{"tau", "0.001", "fedadam, fedyogi, fedadagrad: `X` is added to the root of the second moment", fedavg.Tau},
}

// StrategyFlags returns --strategy and every strategy's settings.
func StrategyFlags() []cli.Flag {
	flags := []cli.Flag{
		Choice("strategy", "fedavg", "make the next model by `NAME` (the last three need --groups, or --secagg none)", strategyNames...),
		&cli.Float64Flag{Name: "beta", Value: 0.2, Usage: "trimmed-mean: cut the `FRACTION` from each end"},
		&cli.IntFlag{Name: "num-malicious-nodes", Usage: "krum: withstand `N` bad clients"},
	}
	for _, o := range strategyOptions {
		flags = append(flags, &cli.Float64Flag{Name: o.name, Usage: o.usage, DefaultText: o.fallback})
	}
	return flags
}

// ChooseStrategy returns the strategy that the flags name, as one of the two kinds. The other is nil.
func ChooseStrategy(c *cli.Context) (strategy fl.Strategy, updateStrategy fl.UpdateStrategy, err error) {
	name := c.String("strategy")
	switch optimizer := optimizers[name]; {
	case optimizer != nil:
		strategy, err = optimizer(chosenOptions(c)...)
	case name == "fedavg":
		strategy = fedavg.FedAvg()
	case name == "median":
		updateStrategy = robust.Median()
	case name == "trimmed-mean":
		updateStrategy, err = robust.TrimmedMean(c.Float64("beta"))
	case name == "krum":
		updateStrategy, err = robust.Krum(c.Int("num-malicious-nodes"))
	default:
		err = fmt.Errorf("--strategy is %q: use %s", name, List(strategyNames, "or"))
	}
	if err == nil {
		err = Unused(c, fmt.Sprintf("with strategy %q", name), foreignFlags(name)...)
	}
	if err != nil {
		return nil, nil, err
	}
	return strategy, updateStrategy, nil
}

// StrategyOptions returns the names of the flags that tune a strategy which needs only the mean.
func StrategyOptions() (names []string) {
	for _, o := range strategyOptions {
		names = append(names, o.name)
	}
	return names
}

func chosenOptions(c *cli.Context) (chosen []fedavg.Option) {
	for _, o := range strategyOptions {
		if c.IsSet(o.name) {
			chosen = append(chosen, o.option(c.Float64(o.name)))
		}
	}
	return chosen
}

// foreignFlags lists the settings that a strategy is never given, and so cannot refuse itself.
func foreignFlags(strategy string) (flags []string) {
	if strategy != "trimmed-mean" {
		flags = append(flags, "beta")
	}
	if strategy != "krum" {
		flags = append(flags, "num-malicious-nodes")
	}
	if optimizers[strategy] == nil {
		flags = append(flags, StrategyOptions()...)
	}
	return flags
}
