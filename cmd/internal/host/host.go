// Package host runs an fl.Server as a command does: with its sockets, its certificate, its status
// page, its report, its progress on the console and, in a [Simulation], its nodes.
package host

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/drill"
)

// A Host is a server with its surroundings.
type Host struct {
	// Config must have a Dir and a Logger. Run sets its TLS and OnRound, and empties its Parameters.
	Config fl.ServerConfig
	// Listen is the address for nodes, and Status the page's: an address, StatusOff, or "" for
	// the default.
	Listen, Status string
	Certificate    *Certificate // nil for no TLS
	Console        *display.Console
	// OnOpen, unless it is nil, is called once the folder is this server's, before any node is
	// let in. Its error ends the run.
	OnOpen func() error
	// Alongside, unless it is nil, runs for as long as the server does. Its error ends the run.
	Alongside func(ctx context.Context, url string, server *fl.Server) error
	// OnRound, unless it is nil, is called after the console has shown a round.
	OnRound func(*fl.Server, fl.Report)
	// Join, unless it is empty, is what is suggested for a server that anyone may join. It has %s for
	// the URL.
	Join string
	// Planted names a simulation's attackers, which are drawn into every cohort.
	Planted []string
	// First, unless it is empty, is the path from which Config.Parameters was loaded.
	First string
	// Resume is the command that goes on with the run, for the user to copy.
	Resume string
}

// Run returns when the run is over. It touches Config.Dir only once the server has accepted the
// folder as its own.
func (h Host) Run(ctx context.Context) error {
	folder, err := planPretrained(h.First, h.Config.Dir)
	if err != nil {
		return err
	}
	var server *fl.Server
	h.Config.OnRound = func(report fl.Report) {
		if err := folder.refresh(); err != nil {
			h.Config.Logger.Warn("could not refresh the adapter's file; trying again after the next round", "error", err)
		}
		if h.Console.Round(report); h.OnRound != nil {
			h.OnRound(server, report)
		}
	}
	scheme := "ws"
	if h.Certificate != nil {
		scheme, h.Config.TLS = "wss", h.Certificate.Config()
	}
	server, err = fl.NewServer(h.Config)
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
	url := urlOf(scheme, listener.Addr())
	gate := &gate{Listener: listener, first: func() {
		if err := errors.Join(h.furnish(), folder.furnish()); err != nil {
			abort(err)
		}
		h.announce(url, pageURL, server.Status())
		clear(h.Config.Parameters) // in every copy of the config, so that the first model can leave the memory
		attendants.Go(func() { h.keepReport(running, server) })
		if h.Alongside != nil {
			attendants.Go(func() {
				if err := h.Alongside(running, url, server); err != nil {
					abort(err)
				}
			})
		}
	}}

	_, err = server.Run(drill.Plant(ctx, h.Planted), gate)
	if errors.Is(err, context.Canceled) {
		err = context.Cause(ctx)
	}
	ended()
	if server.Status().Run != "" { // it began, and may have ended before its first Accept
		gate.open()
	}
	if !gate.shut() && err != nil {
		return err
	}
	attendants.Wait()
	if err == nil {
		err = folder.refresh()
	}
	h.conclude(server.Status(), err)
	return err
}

// furnish adds the command's own files to the run's folder.
func (h Host) furnish() error {
	if h.Certificate != nil {
		if err := h.Certificate.Save(); err != nil {
			return err
		}
	}
	if h.OnOpen != nil {
		return h.OnOpen()
	}
	return nil
}
