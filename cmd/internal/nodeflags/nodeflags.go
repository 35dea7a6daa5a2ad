// Package nodeflags holds the flags of clients and decryptors, for fl-client and for the Python
// package's command.
package nodeflags

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/fl"
)

const (
	defaultServer = "ws://127.0.0.1:8080"
	headingPins   = "Pins, which keep a server from weakening a round"
)

// Client returns new flags for a command that calls [fl.Join].
func Client() []cli.Flag {
	return append(shared("upload only if the whole committee is on the roster in `FILE`"), command.Under(headingPins,
		command.Count("min-threshold", "with --roster, a majority of its committee", "upload only if unmasking takes at least `N` decryptors"),
		command.Switch("allow-plain", "send unmasked updates to a server that runs with --secagg none"),
	)...)
}

// Decryptor returns new flags for a command that calls [fl.Decrypt].
func Decryptor() []cli.Flag {
	return shared("answer only if every survivor is on the roster in `FILE`")
}

func shared(rosterUsage string) []cli.Flag {
	return slices.Concat(
		command.Under("Connection",
			&cli.StringFlag{Name: "server", Value: defaultServer, DefaultText: defaultServer, Usage: "join the server at `URL`"},
			command.Text("certificate", "any that the system trusts",
				"accept only the certificate `PIN`: a fingerprint (sha256:...), or a PEM file with the server's or its CA's"),
			command.Path("identity", "a throwaway one", "prove who this node is with the `FILE` from keygen"),
			command.Text("name", "the identity's, else a built-in shard's, else a random one", "go by `NAME` in cohorts, logs and reports"),
			command.Duration("patience", "1h", "keep trying to reach the server for the `TIME`"),
		),
		command.Under(headingPins,
			command.Path("roster", "", rosterUsage),
			command.Count("min-survivors", "2", "take part only in sums of at least `N` uploads"),
		),
		command.Under(command.Output, command.LogFlags("info")...),
	)
}

// Config returns what the flags of [Client] or [Decryptor] say, with the files they name loaded.
func Config(c *cli.Context) (config fl.NodeConfig, err error) {
	config = fl.NodeConfig{
		Server:       c.String("server"),
		Certificate:  c.String("certificate"),
		Name:         c.String("name"),
		MinThreshold: c.Int("min-threshold"),
		MinSurvivors: c.Int("min-survivors"),
		AllowPlain:   c.Bool("allow-plain"),
		Patience:     c.Duration("patience"),
		Logger:       command.Logger(c, c.App.ErrWriter),
	}
	if c.IsSet("identity") {
		if config.Identity, err = fl.LoadIdentity(c.String("identity")); err != nil {
			return config, err
		}
	}
	if c.IsSet("roster") {
		config.Roster, err = fl.LoadRoster(c.String("roster"))
	}
	return config, err
}
