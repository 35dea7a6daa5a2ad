// Fl-server runs federated learning in which the server learns only the sum of the clients'
// updates. Try it with
//
//	fl-server simulate
//
// docs/guide/commands.md describes every command.
package main

import (
	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/server"
)

func main() {
	command.Main(&cli.App{
		Name:     "fl-server",
		Usage:    "federated learning in which the server learns only the sum of the clients' updates",
		Commands: []*cli.Command{server.Simulate(), server.Charter(), server.Serve(), server.Privacy(), datasetsCommand(), benchCommand()},
	})
}
