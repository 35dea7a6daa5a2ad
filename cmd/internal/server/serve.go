package server

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/address"
)

const defaultListen = "127.0.0.1:8080"

// Serve returns the command that runs the server alone.
func Serve() *cli.Command {
	return runCommand(&cli.Command{
		Name:  "serve",
		Usage: "run the server, for clients and decryptors that connect to it",
		Description: `The first model comes from --init, or is the built-in one for --data. With
neither, a client is asked for it. Of --data the server reads only the shape.
A charter supplies all that it fixes, and no flag may contradict it.

   fl-server serve --min-clients 3
   fl-server serve --charter study.charter --init first.safetensors --listen :8443 --out runs/study`,
		Flags: command.Common(serveFlags(),
			"init", "rounds", "min-clients", "listen", "out", "resume", "charter", "epsilon", "verify", "groups", "compact", "enough"),
	}, prepareServer)
}

func serveFlags() []cli.Flag {
	return slices.Concat(
		command.Under("Charter",
			command.Path("charter", "", "run the study whose terms are in `FILE`, from fl-server charter"),
		),
		command.Under("Connections",
			command.Address("listen", defaultListen, defaultListen, "accept nodes at `ADDRESS`: HOST:PORT, or :PORT for every address; port 0 is any free one"),
			command.Path("roster", "", "admit only the identities in `FILE`, each in its role"),
			command.Switch("tls", "speak wss:// with a generated certificate, which is kept in --out and which nodes pin"),
			command.Path("tls-cert", "", "speak wss:// with the certificate chain in the PEM `FILE`"),
			command.Path("tls-key", "", "read the key of --tls-cert from the PEM `FILE`"),
			command.Switch("insecure", "listen beyond loopback even without TLS or a roster"),
			command.Duration("idle-timeout", "1m", "drop a connection that is silent or stalled for the `TIME`"),
			command.Count("max-uploads", "what fits in 64 MiB, from 2 to 64, or 1 if none does", "hold `N` uploads in memory at once"),
		),
		runFlags(defaults{
			clientsPerRound: "all that are connected", evaluateEvery: "1; with --epsilon, a tenth of --rounds", evaluateClients: "all that are connected",
			decryptors: "5, or fewer if fewer can serve", roundTimeout: "10m", logLevel: "info",
		}),
		command.Under(headingRounds,
			command.Count("min-clients", "a cohort, and then until nodes stop arriving", "wait for `N` clients before the first round"),
			command.Duration("join-timeout", "1h", "wait for the `TIME` for enough nodes"),
			command.Duration("retry-pause", "2s", "pause for the `TIME` after a failed round, and three times as long after each further one"),
		),
		setFlag(),
	)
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
	if h.Config.Privacy == nil && h.Config.Charter == nil {
		if err := command.Unused(c, "without --epsilon or --charter", "corrupt-clients"); err != nil {
			return err
		}
	}
	h.Listen, h.Join = c.String("listen"), "fl-client train --server %s "+joinHint(c)
	readConnectionFlags(c, &h.Config)
	if c.IsSet("roster") {
		if h.Config.Roster, err = fl.LoadRoster(c.String("roster")); err != nil {
			return err
		}
	}
	if h.Certificate, err = serverCertificate(c, h.Config); err != nil {
		return err
	}
	if err := useDataShape(c, h.Console, &h.Config); err != nil {
		return err
	}
	noteNoEvaluation(h)
	return checkFirstModel(c, h.Config)
}

func readConnectionFlags(c *cli.Context, config *fl.ServerConfig) {
	config.Insecure = c.Bool("insecure")
	config.MinClients = c.Int("min-clients")
	config.MaxUploads = c.Int("max-uploads")
	config.JoinTimeout = c.Duration("join-timeout")
	config.RetryPause = c.Duration("retry-pause")
	config.IdleTimeout = c.Duration("idle-timeout")
}

func noteNoEvaluation(h *host.Host) {
	if b := h.Config.Privacy; b != nil && len(b.Metrics) == 0 && h.Config.Evaluator == nil {
		h.Console.Paragraph("Evaluation", noEvaluation)
	}
}

// serverCertificate returns nil for a server without TLS.
func serverCertificate(c *cli.Context, config fl.ServerConfig) (certificate *host.Certificate, err error) {
	var pin string
	if config.Charter != nil {
		pin = config.Charter.Terms().Server.Certificate
	}
	source, remedy := "--out", "give the --out that fl-server charter had"
	switch {
	case c.IsSet("tls-cert") != c.IsSet("tls-key"):
		return nil, errors.New("--tls-cert and --tls-key go together: give both, or --tls for a generated certificate")
	case c.IsSet("tls-cert"):
		source, remedy = "--tls-cert", "give that one"
		certificate, err = host.LoadCertificate(c.String("tls-cert"), c.String("tls-key"))
	case c.IsSet("tls") && !c.Bool("tls"):
	case pin != "" && !host.HasCertificate(config.Dir):
		if listen, _, _ := net.SplitHostPort(c.String("listen")); c.Bool("tls") || !address.IsLoopback(listen) && !config.Insecure {
			return nil, fmt.Errorf("the charter has the certificate %s, which no new one can match, and --out holds none: "+
				"give the --out that fl-server charter had, or --tls-cert and --tls-key", pin)
		}
	case pin != "" || c.Bool("tls"):
		certificate, err = host.RunCertificate(config.Dir)
	case config.Charter == nil && host.HasCertificate(config.Dir) && !wasServed(config.Dir):
		// A run without the charter would take the folder, and with it the certificate that the sites have pinned.
		return nil, errors.New("--out holds a certificate and no run, as fl-server charter leaves it: give --charter or, for a run without one, --tls or --tls=false")
	}
	if certificate != nil && pin != "" && certificate.Fingerprint() != pin {
		return nil, fmt.Errorf("%s holds the certificate %s, but the charter has %s: %s, or amend the charter", source, certificate.Fingerprint(), pin, remedy)
	}
	return certificate, err
}
