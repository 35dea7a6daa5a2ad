package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/fl"
)

// An Embedding is what a program brings that runs these commands inside itself. Any part may be missing.
type Embedding struct {
	// Model and Strategy take the place of --init and --strategy.
	Model     fl.Parameters
	Strategy  fl.Strategy
	Evaluator func(context.Context, fl.Task) (fl.Evaluation, error)
	// Clients are those of [SimulateOwn].
	Clients []host.SimulatedClient
	// Logger serves unless a flag asks for a level or a format. It shares the console's screen.
	Logger *slog.Logger
	// Wanders says that the program may change its working directory during the run.
	Wanders bool
	// Run runs the host, which it may change first. The default runs it until a signal comes.
	Run func(*cli.Context, *host.Host) error
}

const embeddingKey = "embedding"

// Embed gives e to app's commands.
func Embed(app *cli.App, e Embedding) { app.Metadata[embeddingKey] = e }

func embedding(c *cli.Context) Embedding {
	e, _ := c.App.Metadata[embeddingKey].(Embedding)
	return e
}

// SimulateOwn returns the command that runs the server with an [Embedding]'s clients. It has the flags
// and the defaults of [Serve].
func SimulateOwn() *cli.Command {
	flags := append(slices.Concat(serveFlags(), simulationFlags()), &cli.StringSliceFlag{Name: "free-config"})
	return runCommand(&cli.Command{Name: "simulate", Flags: flags}, prepareOwnSimulation)
}

func prepareOwnSimulation(c *cli.Context, h *host.Host) (err error) {
	config, clients := &h.Config, embedding(c).Clients
	if err := command.Unused(c, "in a simulation, whose clients are given", "roster", "tls", "tls-cert", "tls-key", "insecure", "data"); err != nil {
		return err
	}
	if err := command.Unused(c, "without --chartered", "free-config"); err != nil && !c.Bool("chartered") {
		return err
	}
	if c.IsSet("charter") {
		return errors.New("a simulation lacks the identities of a charter's sites: leave --charter out, and give --chartered for one of its own")
	}
	for _, flag := range []string{"min-clients", "clients-per-round", "evaluate-clients", "enough"} {
		if n := c.Int(flag); n > len(clients) {
			return fmt.Errorf("--%s is %d, but there are only %d clients", flag, n, len(clients))
		}
	}
	if err := useDataShape(c, h.Console, config); err != nil {
		return err
	}
	if config.Parameters == nil && c.Bool("chartered") {
		if config.Parameters, err = firstModel(c.Context, clients[0], *config); err != nil {
			return fmt.Errorf("a charter needs the first model, and %s gave none: %w", clients[0].Name, err)
		}
	}
	readConnectionFlags(c, config)
	noteNoEvaluation(h)
	nodes := newSimulation(c, h, clients)
	if err := nodes.Configure(config); err != nil {
		return err
	}
	if err := alongside(c, h, nodes); err != nil {
		return err
	}
	return corrupt(c, h, nodes)
}

func firstModel(ctx context.Context, client host.SimulatedClient, config fl.ServerConfig) (fl.Parameters, error) {
	initializer, ok := client.Trainer.(fl.Initializer)
	if !ok {
		return nil, errors.New("it has no initial parameters")
	}
	return initializer.InitialParameters(ctx, fl.Task{Config: config.Config})
}
