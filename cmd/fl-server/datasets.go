package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/internal/typedpath"
)

func datasetsCommand() *cli.Command {
	flags := func(own ...cli.Flag) []cli.Flag {
		return append(append(own,
			&cli.StringFlag{Name: "data", TakesFile: true, Category: trainers.DataCategory, Usage: "another way to give `DIR`"},
			&cli.Uint64Flag{Name: "seed", Category: trainers.DataCategory, Usage: "seed `N` of the iid and dirichlet partitions"},
		), trainers.DataFlags()...)
	}
	const formats = "DIR holds LEAF JSON, IDX files, CIFAR-10's binary batches, or one text file per client.\n" +
		"Without DIR, the data is the embedded digits."
	return &cli.Command{
		Name:  "datasets",
		Usage: "look into a data set, or divide it among sites",
		Subcommands: []*cli.Command{{
			Name:            "inspect",
			Usage:           "show a data set's clients, samples and label skew",
			ArgsUsage:       "[DIR]",
			Description:     formats,
			HideHelpCommand: true,
			Flags: flags(
				&cli.BoolFlag{Name: "all", Usage: "list every client, and not only the first 20"},
				&cli.BoolFlag{Name: "json", Usage: "print the whole report as JSON"},
			),
			Action: withDatasetArgument(inspectDataset),
		}, {
			Name:            "split",
			Usage:           "write one folder per site, for fl-client train --data",
			ArgsUsage:       "[DIR]",
			Description:     formats,
			HideHelpCommand: true,
			Flags:           flags(&cli.StringFlag{Name: "out", TakesFile: true, Usage: "write the sites' folders into `FOLDER`, which must be new or empty"}),
			Action:          withDatasetArgument(splitDataset),
		}},
	}
}

func inspectDataset(c *cli.Context, dir string) error {
	data, err := loadDatasetAt(c, dir)
	if err != nil {
		return err
	}
	report := display.DescribeData(data)
	switch {
	case c.Bool("json"):
		out := json.NewEncoder(c.App.Writer)
		out.SetIndent("", "  ")
		return out.Encode(report)
	case c.Bool("all"):
		return report.Write(c.App.Writer, len(data.Shards))
	}
	return report.Write(c.App.Writer, 20)
}

func splitDataset(c *cli.Context, dir string) error {
	if c.String("out") == "" {
		return errors.New("say where the sites' folders go, as in --out sites")
	}
	data, err := loadDatasetAt(c, dir)
	if err != nil {
		return err
	}
	folders, err := data.WriteSites(c.String("out"))
	if err != nil {
		return err
	}
	return display.WriteSites(c.App.Writer, data, folders)
}

// withDatasetArgument finds DIR and applies the flags that follow it, which cli
// leaves as arguments.
func withDatasetArgument(action func(c *cli.Context, dir string) error) cli.ActionFunc {
	return func(c *cli.Context) error {
		late := flag.NewFlagSet(c.Command.Name, flag.ContinueOnError)
		late.SetOutput(io.Discard)
		for _, f := range c.Command.Flags {
			if err := f.Apply(late); err != nil {
				return err
			}
		}
		err := late.Parse(c.Args().Tail())
		late.Visit(func(f *flag.Flag) { err = errors.Join(err, c.Set(f.Name, f.Value.String())) })
		switch {
		case err != nil:
			return fmt.Errorf("%w: see %s --help", err, c.Command.HelpName)
		case c.Bool("help") || c.Bool("h"):
			return cli.ShowSubcommandHelp(c)
		case c.NArg() == 0:
			return action(c, c.String("data"))
		case late.NArg() > 0 || c.IsSet("data"):
			return fmt.Errorf("more than one folder was given: name one, as in %s data/femnist", c.Command.HelpName)
		case c.Args().First() == "":
			return errors.New("the data folder's name is empty")
		}
		dir, err := typedpath.Resolve(c.Args().First())
		if err == nil {
			err = settings.ResolvePaths(c) // of the late flags
		}
		if err != nil {
			return err
		}
		return action(c, dir)
	}
}

func loadDatasetAt(c *cli.Context, dir string) (*datasets.Dataset, error) {
	options, err := trainers.DataOptions(c)
	switch {
	case err != nil:
		return nil, err
	case dir == "":
		return datasets.Digits(options)
	}
	return datasets.Load(dir, options)
}
