package host

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nfsa-fl/nfsa/fl"
)

// A SimulatedClient is a trainer with its name, and any pins.
type SimulatedClient struct {
	Name                       string
	Trainer                    fl.Trainer
	MinThreshold, MinSurvivors int
}

// A Simulation is everyone but the server.
type Simulation struct {
	Clients    []SimulatedClient
	Decryptors int

	// Dropout is each client's chance of sitting out a round. DecryptorDropout is the share of
	// the committee that does. Seed decides who, so that a run repeats.
	Dropout, DecryptorDropout float64
	Seed                      uint64

	// Logger is the nodes' own. Failures, unless it is nil, hears of the trainers' failures that a
	// privacy budget hides from the server.
	Logger, Failures *slog.Logger

	study *study // nil without a charter
}

// maxJoining limits the clients that open their ledgers at once: each wait for the disk takes a
// thread, and two more file descriptors.
const maxJoining = 64

func decryptorName(i int) string { return fmt.Sprintf("decryptor-%d", i+1) }

// Run connects the nodes to server at url. It returns once they have all left, or one has failed.
func (n *Simulation) Run(ctx context.Context, url string, server *fl.Server) error {
	log := n.Logger
	if n.Failures != nil && !log.Enabled(ctx, slog.LevelError) {
		failures := &failures{log: n.Failures}
		defer failures.conclude()
		log = slog.New(failureHandler{failures: failures})
	}
	group, ctx := errgroup.WithContext(ctx)
	start := func(name string, sitOut func(round int) bool, serve func(context.Context, fl.NodeConfig) error) {
		config := fl.NodeConfig{Server: url, Name: name, SitOut: sitOut, Logger: log}
		if s := n.study; s != nil {
			config.Charter, config.Identity, config.LedgerDir = s.charter, s.identities[name], s.dir
		}
		group.Go(func() error {
			if err := serve(ctx, config); err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			return nil
		})
	}

	for i := range n.Decryptors {
		start(decryptorName(i), func(round int) bool { return n.decryptorSitsOut(i, round) }, fl.Decrypt)
	}
	// A server that met the clients first would draw its committee from them.
	for server.Status().Decryptors < n.Decryptors && ctx.Err() == nil {
		time.Sleep(time.Millisecond)
	}

	for i, client := range n.Clients {
		for n.study != nil && i > 0 && i%maxJoining == 0 && server.Status().Clients < i && ctx.Err() == nil {
			time.Sleep(20 * time.Millisecond) // a status takes time in the number of nodes
		}
		start(client.Name, func(round int) bool { return n.clientSitsOut(client.Name, round) },
			func(ctx context.Context, config fl.NodeConfig) error {
				config.MinThreshold, config.MinSurvivors = client.MinThreshold, client.MinSurvivors
				return fl.Join(ctx, client.Trainer, config)
			})
	}
	return group.Wait()
}
