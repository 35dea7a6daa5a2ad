package main

import (
	"context"
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/fl"
)

func trainCommand() *cli.Command {
	return settings.Enable(&cli.Command{
		Name:  "train",
		Usage: "train on this site's data, and send the server only masked updates",
		Description: `It trains the built-in model that the server sends, or with --exec runs a trainer
of your own. It may start before the server, reconnects by itself, and exits when
the run is over.

   fl-client train --shard 0
   fl-client train --charter study.charter --identity site-a.key --data data/site-a
   fl-client train --name site-a --exec "python trainer.py"`,
		Flags: command.Common(slices.Concat(
			command.ClientFlags(),
			dataFlags(),
			command.Under("Your own trainer",
				command.Text("exec", "", "train with the process that the shell `COMMAND` starts: see docs/guide/exec.md"),
				command.Duration("exec-timeout", "the server's --round-timeout", "restart that process if a task takes longer than `TIME`"),
				command.Switch("exec-clips-examples", "declare that the process clips the gradient of each example, as a run with --dp-unit example needs"),
			),
		), "data", "shard", "exec", "server", "charter", "identity"),
		Action: train,
	})
}

func dataFlags() []cli.Flag {
	return command.Under(trainers.DataCategory, append([]cli.Flag{
		command.Path("data", "the embedded digits", "read the data in `DIR`: LEAF JSON, IDX, CIFAR-10 or text files"),
		&cli.IntFlag{Name: "shard", DefaultText: "all of --data, or shard 0 of the digits", Usage: "take only shard `K`, counted from 0"},
		&cli.Uint64Flag{Name: "seed", Usage: "draw the partition from `N`, which clients that share data must agree on"},
	}, trainers.DataFlags()...)...)
}

func train(c *cli.Context) error {
	config, err := command.NodeConfig(c)
	if err != nil {
		return err
	}
	if c.IsSet("exec") {
		if err := command.Unused(c, "with --exec, whose trainer reads its own data", settings.Names(dataFlags())...); err != nil {
			return err
		}
		options := trainers.ExecOptions{
			Command: c.String("exec"), Timeout: c.Duration("exec-timeout"), ClipsExamples: c.Bool("exec-clips-examples"),
			Output: c.App.ErrWriter, Logger: config.Logger,
		}
		return command.Interruptibly(c.Context, func(ctx context.Context) error { return trainers.JoinExec(ctx, options, config) })
	}

	if err := command.Unused(c, "without --exec", "exec-timeout", "exec-clips-examples"); err != nil {
		return err
	}
	data, err := loadShard(c)
	if err != nil {
		return err
	}
	shard := data.Shards[0]
	switch {
	case c.IsSet("data") && !c.IsSet("shard"): // sites name their own files alike
		config.PreferredName = shard.Name
	case config.Name == "" && config.Identity == nil: // a second client with this shard is a mistake
		config.Name = shard.Name
	}
	for _, note := range data.Notes {
		config.Logger.Info(note)
	}
	config.Logger.Info("loaded the data", "format", data.Format, "schema", data.Schema.String(),
		"shard", shard.Name, "train", shard.Train.Len(), "test", shard.Test.Len())
	trainer := trainers.Site(data)
	return command.Interruptibly(c.Context, func(ctx context.Context) error { return fl.Join(ctx, trainer, config) })
}

// loadShard returns a data set of one shard.
func loadShard(c *cli.Context) (*datasets.Dataset, error) {
	options, err := trainers.DataOptions(c)
	dir, k := c.String("data"), c.Int("shard")
	switch {
	case err != nil:
		return nil, err
	case dir != "" && c.IsSet("shard"):
		return datasets.LoadShard(dir, k, options)
	case dir != "":
		return datasets.LoadWhole(dir, options)
	}
	data, err := datasets.Digits(options)
	if err != nil {
		return nil, err
	}
	if last := len(data.Shards) - 1; k < 0 || k > last {
		return nil, fmt.Errorf("--shard is %d, but the embedded digits have shards 0 to %d", k, last)
	}
	data.Shards = data.Shards[k : k+1]
	return data, nil
}
