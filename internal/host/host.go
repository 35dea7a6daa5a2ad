// Package host runs an fl.Server as a command does: with its sockets, its status page, its report
// and its progress on the console.
package host

import (
	"context"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"sync"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/certificate"
	"github.com/nfsa-fl/nfsa/internal/checkpoint"
	"github.com/nfsa-fl/nfsa/internal/console"
	"github.com/nfsa-fl/nfsa/internal/status"
)

const (
	reportFile  = "report.html"
	reportEvery = 10 * time.Second
)

// A Host is a server with its surroundings.
type Host struct {
	// Config must have a Dir and a Logger. Run sets its TLS and OnRound.
	Config fl.ServerConfig
	// Listen is the address for nodes, and Status the page's: an address, StatusOff, or "" for
	// the default.
	Listen, Status string
	Certificate    *certificate.Certificate // nil for no TLS
	Console        *console.Console
	// Alongside, unless it is nil, runs for as long as the server does. Its error ends the run.
	Alongside func(ctx context.Context, url string, server *fl.Server) error
	// Resume is the command that goes on with the run, for the user to copy.
	Resume string
}

// Run returns when the run is over. It touches Config.Dir only once the server has accepted the
// folder as its own.
func (h Host) Run(ctx context.Context) error {
	h.Config.OnRound = h.Console.Round
	scheme := "ws://"
	if h.Certificate != nil {
		scheme, h.Config.TLS = "wss://", h.Certificate.Config()
	}
	server, err := fl.NewServer(h.Config)
	if err != nil {
		return err
	}
	listener, err := net.Listen("tcp", h.Listen)
	if err != nil {
		return fmt.Errorf("%w: choose another address with --listen, such as 127.0.0.1:0 for any free port", err)
	}
	defer listener.Close()
	pageURL, closePage, err := servePage(h.Status, server, h.Config.Logger)
	if err != nil {
		return err
	}
	defer closePage()

	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	// What runs alongside outlasts the server, which would otherwise see a signal as dropouts.
	running, ended := context.WithCancel(context.WithoutCancel(ctx))
	var attendants sync.WaitGroup
	url := scheme + listener.Addr().String()
	gate := &gate{Listener: listener, first: func() {
		if err := h.announce(url, pageURL, server.Status()); err != nil {
			abort(err)
		}
		attendants.Go(func() { h.keepReport(running, server) })
		if h.Alongside != nil {
			attendants.Go(func() {
				if err := h.Alongside(running, url, server); err != nil {
					abort(err)
				}
			})
		}
	}}

	_, err = server.Run(ctx, gate)
	if errors.Is(err, context.Canceled) {
		err = context.Cause(ctx)
	}
	ended()
	if !gate.shut() && err != nil {
		return err
	}
	attendants.Wait()
	h.conclude(server, err)
	return err
}

func (h Host) announce(url, pageURL string, s fl.Status) error {
	h.Console.Field("Server", "%s", url)
	if h.Certificate != nil {
		if err := h.Certificate.Save(); err != nil {
			return err
		}
		h.Console.Field("Certificate", "%s", h.Certificate.Fingerprint())
	}
	if pageURL != "" {
		h.Console.Field("Status", "%s", pageURL)
	}
	if done := s.Totals.Rounds; done > 0 {
		h.Console.Field("Folder", "%s, resumed after round %d", h.Config.Dir, done)
	} else {
		h.Console.Field("Folder", "%s", h.Config.Dir)
	}
	h.Console.Start(s.Totals.Rounds, h.Config.Rounds)
	return nil
}

// keepReport refreshes the report, so that even a killed server leaves a recent one.
func (h Host) keepReport(ctx context.Context, server *fl.Server) {
	ticker := time.NewTicker(reportEvery)
	defer ticker.Stop()
	for reported := -1; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		if s := server.Status(); s.Totals.Rounds != reported && h.writeReport(s) {
			reported = s.Totals.Rounds
		}
	}
}

func (h Host) writeReport(s fl.Status) bool {
	err := status.WriteReport(filepath.Join(h.Config.Dir, reportFile), s)
	if err != nil {
		h.Config.Logger.Warn("could not write the report", "error", err)
	}
	return err == nil
}

func (h Host) conclude(server *fl.Server, runErr error) {
	s := server.Status()
	h.Console.Stop()
	h.Console.Summary(s)
	if s.Totals.Rounds > 0 {
		h.Console.Field("Model", "%s", filepath.Join(h.Config.Dir, checkpoint.ModelFile))
	}
	if h.writeReport(s) {
		h.Console.Field("Report", "%s", filepath.Join(h.Config.Dir, reportFile))
	}
	if runErr != nil && s.Totals.Rounds < s.Rounds {
		h.Console.Field("Resume", "%s", h.Resume)
	}
}
