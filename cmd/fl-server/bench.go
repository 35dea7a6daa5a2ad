package main

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/internal/bench"
)

func benchCommand() *cli.Command {
	return &cli.Command{
		Name:  "bench",
		Usage: "measure what secure aggregation costs on this machine",
		Description: "Runs whole rounds on one thread, with keys exchanged and ranges known, and checks the sum.\n" +
			"Each time is the best of several trials. Compare times within one run.",
		HideHelpCommand: true,
		Flags: []cli.Flag{
			&cli.IntFlag{Name: "length", Value: 817_872, Usage: "sum a model of `N` float32 values"},
			&cli.IntFlag{Name: "clients", Value: 100, Usage: "sample `N` clients for a round"},
			&cli.IntFlag{Name: "bits", Value: 32, Usage: "sum each value in `N` bits, from 4 to 32"},
			&cli.IntFlag{Name: "decryptors", Value: 5, Usage: "form a committee of `N`"},
			&cli.IntFlag{Name: "threshold", DefaultText: "a majority", Usage: "unmask a sum with `N` answers"},
			&cli.Float64Flag{Name: "dropout", Usage: "have this `FRACTION` of the clients never upload"},
			&cli.PathFlag{Name: "updates", Usage: "sum the updates in this safetensors `FILE`"},
			&cli.BoolFlag{Name: "json", Usage: "print the figures as JSON"},
		},
		Action: runBench,
	}
}

func runBench(c *cli.Context) error {
	if c.Args().Present() {
		return fmt.Errorf("bench takes only flags, not %q: see fl-server bench --help", c.Args().First())
	}
	updates, err := bench.MakeUpdates(c.Int("length"), c.Int("clients"))
	if c.IsSet("updates") {
		updates, err = bench.LoadUpdates(c.Path("updates"))
	}
	if err != nil {
		return err
	}
	report, err := bench.Run(c.Context, updates, bench.Config{
		Bits: c.Int("bits"), Decryptors: c.Int("decryptors"), Threshold: c.Int("threshold"), Dropout: c.Float64("dropout"),
	})
	if err != nil {
		return err
	}
	if c.Bool("json") {
		out := json.NewEncoder(c.App.Writer)
		out.SetIndent("", "  ")
		err = out.Encode(report)
	} else {
		err = report.WriteText(c.App.Writer)
	}
	if err == nil && !report.Exact {
		err = errors.New("the unmasked sum was wrong: report this as a bug, and try NFSA_KERNEL=portable")
	}
	return err
}
