package main

import (
	"context"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/fl"
)

func decryptCommand() *cli.Command {
	return settings.Enable(&cli.Command{
		Name:  "decrypt",
		Usage: "serve on the committee that lets the server unmask each round's sum",
		Description: `A decryptor needs no data, and never sees an update. It sees the model and the sums
only in a verified study. It exits when the run is over.

   fl-client decrypt --charter study.charter --identity auditor.key`,
		Flags: command.DecryptorFlags(),
		Action: func(c *cli.Context) error {
			config, err := command.NodeConfig(c)
			if err != nil {
				return err
			}
			return command.Interruptibly(c.Context, func(ctx context.Context) error { return fl.Decrypt(ctx, config) })
		},
	})
}
