package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/study"
	"github.com/nfsa-fl/nfsa/cmd/internal/command"
)

const benchLength, benchClients = 817_872, 100

func benchCommand() *cli.Command {
	return &cli.Command{
		Name:  "bench",
		Usage: "measure what secure aggregation costs on this machine",
		Description: "Runs whole rounds on one thread, with keys exchanged and ranges known, and checks the sum.\n" +
			"Each time is the best of several trials. Compare times within one run.",
		HideHelpCommand: true,
		Flags: []cli.Flag{
			&cli.IntFlag{Name: "length", Value: benchLength, Usage: "sum a model of `N` float32 values"},
			&cli.IntFlag{Name: "clients", Value: benchClients, Usage: "sample `N` clients for a round"},
			&cli.StringFlag{Name: "updates", TakesFile: true, Usage: "take the model, the clients and their updates from a safetensors `FILE`"},
			&cli.IntFlag{Name: "bits", Value: 32, Usage: "sum each value in `N` bits, from 4 to 32"},
			&cli.BoolFlag{Name: "compact", Usage: "rotate the values, and sum them in about 8 bits"},
			&cli.IntFlag{Name: "decryptors", Value: 5, Usage: "form a committee of `N`"},
			&cli.IntFlag{Name: "threshold", DefaultText: "a majority", Usage: "unmask a sum with `N` answers"},
			&cli.IntFlag{Name: "packing", Value: 1, Usage: "pack `N` parts of the key into each share, and need N-1 more answers"},
			&cli.Float64Flag{Name: "dropout", Usage: "have this `FRACTION` of the clients never upload"},
			command.Positive("epsilon", "none", "add the noise of a budget of epsilon `X` over 100 rounds; --bits is then the least that will do"),
			&cli.BoolFlag{Name: "chartered", Usage: "compare rounds under a charter with rounds without one, in about a minute"},
			&cli.BoolFlag{Name: "targets", Usage: "measure the project's targets instead, in two to three minutes"},
			&cli.BoolFlag{Name: "paper", Usage: "repeat the NFSA paper's evaluation instead, in about three minutes"},
			&cli.StringFlag{Name: "out", TakesFile: true, Usage: "with --paper, write tables, JSON and plots to a new `DIR`"},
			&cli.BoolFlag{Name: "json", Usage: "print the figures as JSON"},
		},
		Action: runBench,
	}
}

func runBench(c *cli.Context) error {
	if c.Args().Present() {
		return fmt.Errorf("bench takes only flags, not %q: see fl-server bench --help", c.Args().First())
	}
	if err := checkBenchFlags(c); err != nil {
		return err
	}
	switch {
	case c.Bool("paper"):
		return benchPaper(c)
	case c.Bool("targets"):
		targets, err := bench.RunTargets(c.Context, benchLength, benchClients, 2*time.Minute)
		if err != nil {
			return err
		}
		return printFigures(c, targets)
	}
	return benchRounds(c)
}

// checkBenchFlags refuses a flag that would have no effect.
func checkBenchFlags(c *cli.Context) error {
	if c.IsSet("out") && !c.Bool("paper") {
		return errors.New("--out goes only with --paper: to keep other figures, redirect the output")
	}
	var mode string
	var idle []string
	rounds := []string{"length", "clients", "updates", "bits", "decryptors", "threshold", "packing", "dropout", "chartered", "epsilon", "compact"}
	switch {
	case c.Bool("paper"):
		mode, idle = "--paper, which has its own sizes", append(rounds, "targets")
	case c.Bool("targets"):
		mode, idle = "--targets, which has its own sizes", rounds
	case c.IsSet("epsilon") && c.Bool("chartered"):
		return errors.New("--epsilon does not go with --chartered: measure one at a time")
	case c.Bool("compact") && c.IsSet("bits") && !c.IsSet("epsilon"):
		return errors.New("--bits does not go with --compact, whose width follows the cohort")
	case c.IsSet("updates"):
		mode, idle = "--updates, which sets the length and the clients", rounds[:2]
	}
	if i := slices.IndexFunc(idle, c.IsSet); i >= 0 {
		return fmt.Errorf("--%s does not go with %s", idle[i], mode)
	}
	return nil
}

func benchRounds(c *cli.Context) (err error) {
	var updates bench.Updates
	if c.IsSet("updates") {
		updates, err = bench.LoadUpdates(c.String("updates"))
	} else {
		updates, err = bench.MakeUpdates(c.Int("length"), c.Int("clients"))
	}
	if err != nil {
		return err
	}
	config := bench.Config{
		Bits: c.Int("bits"), Decryptors: c.Int("decryptors"), Threshold: c.Int("threshold"),
		Packing: c.Int("packing"), Dropout: c.Float64("dropout"), Compact: c.Bool("compact"),
	}
	if c.IsSet("epsilon") {
		return benchPrivate(c, updates, config)
	}
	if c.Bool("chartered") {
		costs, err := bench.RunChartered(c.Context, updates, config, time.Minute)
		if err != nil {
			return err
		}
		return printFigures(c, costs)
	}
	report, err := bench.Run(c.Context, updates, config)
	if err != nil {
		return err
	}
	if err := printFigures(c, report); err != nil || report.Exact {
		return err
	}
	return bench.ErrWrongSum
}

func benchPrivate(c *cli.Context, updates bench.Updates, config bench.Config) error {
	if !c.IsSet("bits") {
		config.Bits = 0
	}
	report, err := bench.RunPrivate(c.Context, updates, config, c.Float64("epsilon"), 4*time.Second)
	if err != nil {
		return err
	}
	if err := printFigures(c, report); err != nil || report.Right {
		return err
	}
	return bench.ErrWrongSum
}

func benchPaper(c *cli.Context) error {
	if c.IsSet("out") {
		if err := study.Prepare(c.String("out")); err != nil {
			return fmt.Errorf("--out: %w", err)
		}
	}
	results, err := study.Run(c.Context, study.Full, func(title string) { fmt.Fprintln(c.App.ErrWriter, "measuring:", title) })
	if err != nil {
		return err
	}
	if err := printFigures(c, results); err != nil {
		return err
	}
	if !c.IsSet("out") {
		fmt.Fprintln(c.App.ErrWriter, "For plots, add --out DIR.")
		return nil
	}
	return results.Save(c.String("out"))
}

func printFigures(c *cli.Context, figures interface{ WriteText(io.Writer) error }) error {
	if !c.Bool("json") {
		return figures.WriteText(c.App.Writer)
	}
	out := json.NewEncoder(c.App.Writer)
	out.SetIndent("", "  ")
	return out.Encode(figures)
}
