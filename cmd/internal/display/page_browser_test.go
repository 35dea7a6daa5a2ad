package display

import (
	"context"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Users' text that would be markup if it were not escaped.
const (
	oddName   = `"><img src=x>`
	oddReason = `</table><script>document.body.remove()</script>`
	oddMetric = `</svg><iframe>&amp;`
)

// oddTrainer reports oddMetric, or declines.
type oddTrainer struct{ declines bool }

func (o oddTrainer) Fit(_ context.Context, task fl.Task) (fl.Update, error) {
	if o.declines {
		return fl.Update{}, fl.Decline(oddReason)
	}
	return fl.Update{Parameters: task.Parameters, NumExamples: 1, Metrics: fl.Metrics{oddMetric: 3}}, nil
}

func (oddTrainer) Evaluate(_ context.Context, task fl.Task) (fl.Evaluation, error) {
	return fl.Evaluation{NumExamples: 1, Metrics: fl.Metrics{"accuracy": float64(task.Round) / 4}}, nil
}

// oddRun returns a server that waits for its nodes, and a function that takes it to its end.
func oddRun(t *testing.T) (server *fl.Server, finish func()) {
	quiet := slog.New(slog.DiscardHandler)
	server, err := fl.NewServer(fl.ServerConfig{
		Rounds: 2, MinClients: 4, Aggregation: fl.NFSA{Decryptors: 3}, Logger: quiet,
		Parameters: fl.Parameters{tensor.Zeros("w", tensor.Float32, []int{10})},
	})
	must(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	return server, sync.OnceFunc(func() {
		var nodes sync.WaitGroup
		defer nodes.Wait()
		for _, name := range []string{"a", "b", "c", oddName} {
			nodes.Go(func() {
				config := fl.NodeConfig{Server: listener.Addr().String(), Name: name, Logger: quiet, Patience: time.Minute}
				if err := fl.Join(t.Context(), oddTrainer{declines: name == oddName}, config); err != nil {
					t.Error(err)
				}
			})
		}
		if _, err := server.Run(t.Context(), listener); err != nil {
			t.Error(err)
		}
	})
}

func TestPageInChromium(t *testing.T) {
	server, finish := oddRun(t)
	page := StatusHandler(server.Status)

	// The browser loads the page before the run starts, so all that it shows is from its updates.
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/" {
			t.Errorf("the page loads %s", r.URL)
		}
		page.ServeHTTP(w, r)
		finish()
	}))
	defer site.Close()
	showsOddRun(t, browse(t, site.URL))

	report := filepath.Join(t.TempDir(), "report.html")
	must(t, WriteReport(report, server.Status()))
	showsOddRun(t, browse(t, "file://"+filepath.ToSlash(report)))
}

func TestCharterInChromium(t *testing.T) {
	first := fl.Parameters{tensor.Zeros("w", tensor.Float32, []int{10})}
	study, err := charter.New(charter.Terms{Rounds: 2, Model: charter.ModelOf(first), Clients: map[string]charter.Key{"a": {1}, "b": {2}, "c": {3}}})
	must(t, err)
	server, err := fl.NewServer(fl.ServerConfig{Charter: study, Parameters: first})
	must(t, err)
	site := httptest.NewServer(StatusHandler(server.Status))
	defer site.Close()
	holds(t, words(browse(t, site.URL)), "under a charter", study.Digest().String(), study.Guarantee())
}

func showsOddRun(t *testing.T, dom string) {
	t.Helper()
	holds(t, words(dom), "Done · nfsa", "Round 2 of 2 Done", "accuracy 50.0%", oddMetric+" 3 fit", oddName+" declined: "+oddReason)
	if strings.Contains(words(dom), "under a charter") {
		t.Error("a run without a charter claims one")
	}
	for _, element := range []string{"<img", "<iframe", "<script>document"} {
		if strings.Contains(dom, element) {
			t.Errorf("a user's text became an element: %s", element)
		}
	}
}

// browse returns the document that Chromium holds after three seconds of its own time, in which
// it can resolve no name. Any message in its console fails the test: a script's error, or a style,
// script or request that the page's policy blocked.
func browse(t *testing.T, url string) string {
	t.Helper()
	chromium, err := exec.LookPath("chromium")
	if err != nil {
		t.Skip("chromium is not installed")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	profile, err := os.MkdirTemp("", "nfsa-chromium-")
	must(t, err)
	defer os.RemoveAll(profile) // t.TempDir would fail the test if a helper process were still writing
	cmd := exec.CommandContext(ctx, chromium,
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
		"--disable-component-update", "--disable-sync", "--no-proxy-server", "--user-data-dir="+profile,
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--enable-logging=stderr",
		"--virtual-time-budget=3000", "--dump-dom", url)
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox")
	}
	var log strings.Builder
	cmd.Stderr, cmd.WaitDelay = &log, 10*time.Second
	dom, err := cmd.Output()
	if err != nil || strings.Contains(log.String(), ":CONSOLE") {
		t.Fatalf("chromium ended with error %v:\n%s", err, &log)
	}
	return string(dom)
}
