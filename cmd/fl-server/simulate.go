package main

import (
	"errors"
	"log/slog"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/datasets"
)

func simulateCommand() *cli.Command {
	return runCommand(&cli.Command{
		Name:  "simulate",
		Usage: "run a server, its clients and its decryptors in one process",
		Description: `With no flags, it trains a small CNN on embedded handwritten digits.

   fl-server simulate
   fl-server simulate --data data/femnist --rounds 100 --dropout 0.3`,
		Flags: slices.Concat(
			runFlags(defaults{
				data: "the embedded digits", clientsPerRound: "20, or all if fewer", evaluateEvery: "a tenth of --rounds",
				evaluateClients: "all, up to 512 MiB of their models", decryptors: "5", roundTimeout: "24h", logLevel: "warn",
			}),
			command.Under(headingRounds,
				command.Fraction("dropout", "0", "have this `FRACTION` of each cohort drop out, on average"),
				command.Fraction("decryptor-dropout", "0", "have this `FRACTION` of the committee drop out in each round"),
			),
			command.Under("Charter",
				command.Switch("chartered", "make identities and a charter in --out, and run under it; --threshold is then more than two thirds by default"),
				corruptClientsFlag(),
			),
		),
	}, prepareSimulation)
}

func prepareSimulation(c *cli.Context, h *host.Host) error {
	warnIfUnmasked(c, h.Config.Logger, "decryptor-dropout")
	data, err := loadData(c, h.Console)
	if err != nil {
		return err
	}
	if err := useBuiltinModel(c, h.Console, &h.Config, data.Schema); err != nil {
		return err
	}
	nodes := host.Simulation{
		Dropout: c.Float64("dropout"), DecryptorDropout: c.Float64("decryptor-dropout"),
		Seed: h.Config.Seed, Logger: slog.New(slog.DiscardHandler),
	}
	if c.String("log-level") == "debug" {
		nodes.Logger = h.Config.Logger // the server reports whatever matters of them
	}
	for _, shard := range data.Shards {
		nodes.Clients = append(nodes.Clients, host.SimulatedClient{Name: shard.Name, Trainer: trainers.Builtin(data.Schema, shard)})
	}
	if err := nodes.Configure(&h.Config); err != nil {
		return err
	}
	h.Listen, h.Alongside = "127.0.0.1:0", nodes.Run
	if !c.Bool("chartered") {
		return command.Unused(c, "without --chartered", "corrupt-clients")
	}
	keepFlags := h.OnOpen
	h.OnOpen = func() error { return errors.Join(keepFlags(), nodes.Save()) }
	return nodes.Charter(&h.Config, termsOf(c, h.Config))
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
