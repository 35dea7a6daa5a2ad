package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/models"
)

const defaultListen = "127.0.0.1:8080"

func serveCommand() *cli.Command {
	return runCommand(&cli.Command{
		Name:  "serve",
		Usage: "run the server, for clients and decryptors that connect to it",
		Description: `The first model comes from --init, or is the built-in one for --data. With
neither, a client is asked for it. Of --data the server reads only the shape.

   fl-server serve --min-clients 3
   fl-server serve --listen :8443 --tls --roster roster.txt --init model.safetensors`,
		Flags: slices.Concat(
			command.Under("Connections",
				command.Address("listen", defaultListen, defaultListen, "accept nodes at `ADDRESS`: HOST:PORT, or :PORT for every address; port 0 is any free one"),
				command.Path("roster", "", "admit only the identities in `FILE`, each in its role"),
				command.Switch("tls", "speak wss:// with a generated certificate, which is kept in --out and which nodes pin"),
				command.Path("tls-cert", "", "speak wss:// with the certificate chain in the PEM `FILE`"),
				command.Path("tls-key", "", "read the key of --tls-cert from the PEM `FILE`"),
				command.Switch("insecure", "listen beyond loopback even without TLS or a roster"),
				command.Duration("idle-timeout", "1m", "drop a connection that is silent or stalled for the `TIME`"),
				command.Count("max-uploads", "what fits in 64 MiB, from 2 to 64", "hold `N` uploads in memory at once"),
			),
			runFlags(defaults{
				clientsPerRound: "all that are connected", evaluateEvery: "1", evaluateClients: "all that are connected",
				decryptors: "5, or fewer if fewer can serve", roundTimeout: "10m", logLevel: "info",
			}),
			command.Under(headingRounds,
				command.Count("min-clients", "a cohort, and then until nodes stop arriving", "wait for `N` clients before the first round"),
				command.Duration("join-timeout", "1h", "wait for the `TIME` for enough nodes"),
				command.Duration("retry-pause", "2s", "pause for the `TIME` after a failed round, and three times as long after each further one"),
			),
			command.Under(headingTraining,
				&cli.GenericFlag{Name: "set", Value: settings.Table{}, Usage: "pass `KEY=VALUE` on to trainers in their config; repeat it for more"},
			),
		),
	}, prepareServer)
}

// joinHint guesses at the kind of trainer that suits the server's model.
func joinHint(c *cli.Context) string {
	switch {
	case c.IsSet("data"):
		return "--data DIR"
	case c.IsSet("init"):
		return "--exec COMMAND (or from Python: nfsa join --help)"
	}
	return "--shard K"
}

func prepareServer(c *cli.Context, h *host.Host) (err error) {
	warnIfUnmasked(c, h.Config.Logger)
	h.Listen, h.Join = c.String("listen"), joinHint(c)
	h.Config.Insecure = c.Bool("insecure")
	h.Config.MinClients = c.Int("min-clients")
	h.Config.MaxUploads = c.Int("max-uploads")
	h.Config.JoinTimeout = c.Duration("join-timeout")
	h.Config.RetryPause = c.Duration("retry-pause")
	h.Config.IdleTimeout = c.Duration("idle-timeout")
	if c.IsSet("roster") {
		if h.Config.Roster, err = fl.LoadRoster(c.String("roster")); err != nil {
			return err
		}
	}
	switch {
	case c.IsSet("tls-cert") != c.IsSet("tls-key"):
		err = errors.New("--tls-cert and --tls-key go together: give both, or --tls for a generated certificate")
	case c.IsSet("tls-cert"):
		h.Certificate, err = host.LoadCertificate(c.String("tls-cert"), c.String("tls-key"))
	case c.Bool("tls"):
		h.Certificate, err = host.RunCertificate(h.Config.Dir)
	}
	if err != nil {
		return err
	}

	if !c.IsSet("data") {
		if name := c.String("model"); name != "" && !slices.Contains(models.Names(), name) {
			return fmt.Errorf("--model is %q: use %s, or --set model=%[1]s to tell trainers of your own", name, command.List(models.Names(), "or"))
		}
		return command.Unused(c, "on a server without --data", settings.Names(trainers.DataFlags())...)
	}
	options, err := trainers.DataOptions(c)
	if err != nil {
		return err
	}
	data, err := datasets.Describe(c.String("data"), options)
	if err != nil {
		return err
	}
	h.Console.Field("Data", "%s", data.Schema)
	showNotes(h.Console, data)
	return useBuiltinModel(c, h, data.Schema)
}
