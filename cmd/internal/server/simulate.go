package server

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sort"

	"github.com/urfave/cli/v2"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/stage"
)

// Simulate returns the command that runs the server with built-in nodes.
func Simulate() *cli.Command {
	return runCommand(&cli.Command{
		Name:  "simulate",
		Usage: "run a server, its clients and its decryptors in one process",
		Description: `With no flags, it trains a small CNN on embedded handwritten digits.

   fl-server simulate
   fl-server simulate --data data/femnist --rounds 100 --dropout 0.3
   fl-server simulate --epsilon 8 --dp-unit example --dp-sample-rate 0.1 --clients 10 --rounds 200`,
		Flags: command.Common(slices.Concat(
			runFlags(defaults{
				data: "the embedded digits", clientsPerRound: "20, or all if fewer or with --dp-unit example", evaluateEvery: "a tenth of --rounds",
				evaluateClients: "all, up to 512 MiB of their models", decryptors: "5", roundTimeout: "24h", logLevel: "warn",
			}),
			simulationFlags(),
		), "data", "clients", "rounds", "dropout", "out", "chartered", "epsilon", "verify", "groups", "compact", "enough"),
	}, prepareSimulation)
}

func simulationFlags() []cli.Flag {
	return slices.Concat(
		command.Under(headingRounds,
			command.Fraction("dropout", "0", "have this `FRACTION` of each cohort drop out, on average"),
			command.Fraction("decryptor-dropout", "0", "have this `FRACTION` of the committee drop out in each round"),
		),
		attackFlags(),
		command.Under("Charter",
			command.Switch("chartered", "make identities and a charter in --out, and run under it; --threshold is then more than two thirds by default"),
		),
	)
}

func prepareSimulation(c *cli.Context, h *host.Host) error {
	data, err := loadData(c, h.Console)
	if err != nil {
		return err
	}
	if err := useBuiltinModel(c, h.Console, &h.Config, data.Schema); err != nil {
		return err
	}
	var clients []host.SimulatedClient
	for _, shard := range data.Shards {
		clients = append(clients, host.SimulatedClient{Name: shard.Name, Trainer: trainers.Builtin(data.Schema, shard)})
	}
	nodes := newSimulation(c, h, clients)
	nodes.Spare(&h.Config)
	if err := nodes.Configure(&h.Config); err != nil {
		return err
	}
	if h.Config.Privacy != nil {
		if err := simulateBudget(c, h, data); err != nil {
			return err
		}
	}
	if err := alongside(c, h, nodes); err != nil {
		return err
	}
	return corrupt(c, h, nodes)
}

func newSimulation(c *cli.Context, h *host.Host, clients []host.SimulatedClient) *host.Simulation {
	warnIfUnmasked(c, h.Config.Logger, "decryptor-dropout")
	nodes := &host.Simulation{
		Clients: clients, Dropout: c.Float64("dropout"), DecryptorDropout: c.Float64("decryptor-dropout"),
		Seed: h.Config.Seed, Logger: slog.New(slog.DiscardHandler), Failures: h.Config.Logger,
	}
	if c.String("log-level") == "debug" {
		nodes.Logger = h.Config.Logger // the server reports whatever matters of them
	}
	return nodes
}

// alongside has h run nodes that are configured, under a charter if the flags ask for one.
func alongside(c *cli.Context, h *host.Host, nodes *host.Simulation) error {
	h.Listen, h.Alongside = "127.0.0.1:0", nodes.Run
	if c.IsSet("listen") {
		h.Listen = c.String("listen")
	}
	if h.Config.Privacy != nil {
		if warning := dropoutWarning(nodes.Dropout, h.Config.ClientsPerRound, leastPrivate(c, h.Config)); warning != "" {
			h.Console.Paragraph("Warning", warning)
		}
	} else if !c.Bool("chartered") {
		return command.Unused(c, "without --chartered or --epsilon", "corrupt-clients")
	}
	if !c.Bool("chartered") {
		return nil
	}
	keepFlags := h.OnOpen
	h.OnOpen = func() error { return errors.Join(keepFlags(), nodes.Save()) }
	terms := termsOf(c, h.Config)
	if h.Config.Privacy != nil && h.Config.Enough > 0 {
		terms.MinSurvivors = leastPrivate(c, h.Config)
	}
	for _, key := range terms.FreeConfig {
		delete(terms.Config, key)
	}
	return nodes.Charter(&h.Config, terms)
}

// simulateBudget fills in what only one who holds all the data can.
func simulateBudget(c *cli.Context, h *host.Host, data *datasets.Dataset) error {
	config := &h.Config
	if lacksExamples(config) {
		total := 0
		for _, shard := range data.Shards {
			total += shard.Train.Len()
		}
		config.Privacy.Examples = total * places(*config) / len(data.Shards)
	}
	if len(config.Privacy.Metrics) > 0 {
		return nil
	}
	config.Evaluator = trainers.PooledEvaluator(data)
	h.Console.Paragraph("Evaluation", "outside the budget, on all the test data, which only a simulation holds. To evaluate within it, declare a metric: --dp-metric accuracy=0:1")
	return command.Unused(c, "without --dp-metric, since all the test data is then evaluated together", "evaluate-clients")
}

// places returns the most uploads in a simulated round.
func places(config fl.ServerConfig) int {
	return min(config.ClientsPerRound, cmp.Or(config.Enough, config.ClientsPerRound))
}

// leastPrivate returns the fewest, under a budget.
func leastPrivate(c *cli.Context, config fl.ServerConfig) int {
	return cmp.Or(c.Int("min-survivors"), privacy.MinSurvivors(places(config), c.Int("corrupt-clients")))
}

// dropoutWarning says so if more than one round in twenty will fail, and names a minimum at which
// one in a hundred does.
func dropoutWarning(dropout float64, cohort, needed int) string {
	survivors := distuv.Binomial{N: float64(cohort), P: 1 - dropout}
	failing := func(least int) float64 { return survivors.CDF(float64(least - 1)) }
	if needed > cohort || failing(needed) <= 0.05 { // the first is an error, which the server gives
		return ""
	}
	remedy := "lower --dropout, or raise --clients-per-round"
	if least := sort.Search(needed, func(n int) bool { return failing(n+1) > 0.01 }); least >= stage.DefaultMinSurvivors {
		remedy = fmt.Sprintf("use --min-survivors %d", least)
	}
	return fmt.Sprintf("at this --dropout, %.0f%% of rounds will keep fewer than %d of their %d clients, and fail with their privacy spent: %s",
		100*failing(needed), needed, cohort, remedy)
}

func loadData(c *cli.Context, screen *display.Console) (*datasets.Dataset, error) {
	options, err := trainers.DataOptions(c)
	if err != nil {
		return nil, err
	}
	var data *datasets.Dataset
	if c.IsSet("data") {
		data, err = datasets.Load(c.String("data"), options)
	} else {
		data, err = datasets.Digits(options)
	}
	if err != nil {
		return nil, err
	}
	screen.Field("Data", "%s: %s, among %s clients", data.Format, data.Schema, display.Count(len(data.Shards)))
	showNotes(screen, data)
	return data, nil
}

func showNotes(screen *display.Console, data *datasets.Dataset) {
	for _, note := range data.Notes {
		screen.Field("", "%s", note)
	}
}
