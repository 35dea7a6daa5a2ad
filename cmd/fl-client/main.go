// Fl-client takes part in a run of fl-server: it trains on a site's data and masks the result, or
// it serves on the committee that unmasks the sum.
//
// docs/guide/commands.md describes every command.
package main

import (
	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
)

func main() {
	command.Main(&cli.App{
		Name:     "fl-client",
		Usage:    "take part in federated learning without showing the server your update",
		Commands: []*cli.Command{trainCommand(), decryptCommand(), command.Keygen("fl-client"), command.Charter("fl-client"), command.Audit("fl-client")},
	})
}
