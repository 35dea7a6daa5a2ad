// Package display shows a run to people. On the console that is a progress bar or plain lines, and
// a summary. Over HTTP it is a page that updates by itself, JSON, and Prometheus's metrics.
//
// The page is drawn here, charts included, and the browser only swaps it in. So the report that a
// run leaves needs no script, and html/template is the one place where users' text is escaped.
package display

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"strings"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/atomicfile"
)

const jsonVersion = 1

// A snapshot is the content of /status.json.
type snapshot struct {
	Version int `json:"version"`
	fl.Status
}

// StatusHandler serves the page at /, and /status.json, /metrics and /healthz. It calls status once for
// each request, from any goroutine.
func StatusHandler(status func() fl.Status) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", document("text/html; charset=utf-8", func(w io.Writer) error {
		return render(w, status(), true)
	}))
	mux.Handle("GET /status.json", document("application/json", func(w io.Writer) error {
		return json.NewEncoder(w).Encode(snapshot{jsonVersion, status()})
	}))
	mux.Handle("GET /metrics", metricsHandler(status))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if status().Phase == fl.PhaseFailed {
			http.Error(w, "failed", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	})

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", livePolicy+"; frame-ancestors 'none'")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		if rebound(r) {
			http.Error(w, "on loopback, ask for this page by localhost or by an IP address; a proxy must send such a Host header",
				http.StatusForbidden)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

// WriteReport writes the page as one file that loads nothing else, atomically.
func WriteReport(path string, s fl.Status) error {
	return atomicfile.Write(path, func(w io.Writer) error { return render(w, s, false) })
}

// document sends what write makes only once it is whole, so that a failure is not taken for a page.
func document(contentType string, write func(io.Writer) error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		var body bytes.Buffer
		if err := write(&body); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", contentType)
		_, _ = body.WriteTo(w) // the reader has gone
	}
}

// rebound reports whether r reached loopback under a name that someone else's DNS may control,
// which is how a web site can read a page that is meant only for this machine.
func rebound(r *http.Request) bool {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	if !ok || !local.IP.IsLoopback() {
		return false
	}
	host := strings.ToLower(strings.TrimSuffix((&url.URL{Host: r.Host}).Hostname(), "."))
	if _, err := netip.ParseAddr(host); err == nil || host == "" || host == "localhost" || strings.HasSuffix(host, ".localhost") {
		return false
	}
	own, _ := os.Hostname()
	return !strings.EqualFold(host, own)
}
