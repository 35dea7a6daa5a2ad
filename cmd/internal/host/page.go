package host

import (
	"cmp"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/fl"
)

const (
	// DefaultStatus is the status page's address. If another run has it, any free port will do.
	DefaultStatus = "127.0.0.1:9780"
	// StatusOff stands in for the address of a run with no status page.
	StatusOff = "off"
)

func servePage(address string, server *fl.Server, log *slog.Logger) (url string, stop func(), err error) {
	if address == StatusOff {
		return "", func() {}, nil
	}
	listener, err := net.Listen("tcp", cmp.Or(address, DefaultStatus))
	if err != nil && address == "" {
		listener, err = net.Listen("tcp", "127.0.0.1:0")
	}
	if err != nil {
		return "", nil, fmt.Errorf("status page: %w: choose another address with --status, or --status %s", err, StatusOff)
	}
	page := &http.Server{
		Handler:     display.StatusHandler(server.Status),
		ReadTimeout: 10 * time.Second, WriteTimeout: time.Minute, IdleTimeout: time.Minute,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
	go func() { _ = page.Serve(listener) }() // until stop
	return urlOf("http", listener.Addr()), func() { page.Close() }, nil
}
