package host_test

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

type idle struct{}

func (idle) Fit(_ context.Context, task fl.Task) (fl.Update, error) {
	return fl.Update{Parameters: task.Parameters, NumExamples: 1}, nil
}

func (idle) Evaluate(context.Context, fl.Task) (fl.Evaluation, error) {
	return fl.Evaluation{NumExamples: 2, Metrics: fl.Metrics{"accuracy": 0.5}}, nil
}

func simulation(t *testing.T, out io.Writer) host.Host {
	log := slog.New(slog.DiscardHandler)
	nodes := host.Simulation{Logger: log}
	for _, name := range []string{"a", "b", "c"} {
		nodes.Clients = append(nodes.Clients, host.SimulatedClient{Name: name, Trainer: idle{}})
	}
	config := fl.ServerConfig{
		Rounds: 2, Aggregation: fl.NFSA{}, Dir: t.TempDir(), Logger: log,
		Parameters: fl.Parameters{tensor.New("w", []int{1}, []float32{1})},
	}
	if err := nodes.Configure(&config); err != nil {
		t.Fatal(err)
	}
	return host.Host{Config: config, Listen: "127.0.0.1:0", Console: display.NewConsole(out, out), Alongside: nodes.Run, Resume: "go on"}
}

func TestASimulationRunsWhileAnotherHasTheStatusPort(t *testing.T) {
	if taken, err := net.Listen("tcp", host.DefaultStatus); err == nil {
		defer taken.Close()
	}
	var out strings.Builder
	h := simulation(t, &out)
	if err := h.Run(t.Context()); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"Status       http://127.0.0.1:", "round 2/2  3 of 3 clients", "50.0% on 6 examples"} {
		if !strings.Contains(out.String(), want) {
			t.Errorf("no %q in\n%s", want, &out)
		}
	}
	if _, err := os.Stat(filepath.Join(h.Config.Dir, "report.html")); err != nil {
		t.Error(err)
	}
}

func TestAFailureBesideTheServerEndsTheRun(t *testing.T) {
	broken := errors.New("broken")
	for name, spoil := range map[string]func(*host.Host){
		"OnOpen":    func(h *host.Host) { h.OnOpen = func() error { return broken } },
		"Alongside": func(h *host.Host) { h.Alongside = func(context.Context, string, *fl.Server) error { return broken } },
	} {
		var out strings.Builder
		h := simulation(t, &out)
		h.Status = host.StatusOff
		spoil(&h)
		if err := h.Run(t.Context()); !errors.Is(err, broken) || !strings.HasSuffix(out.String(), "Resume       go on\n") {
			t.Errorf("%s: got %v after\n%s", name, err, &out)
		}
	}
}

func TestFreshFoldersDifferAndOnlyEmptyOnesAreRemoved(t *testing.T) {
	parent := filepath.Join(t.TempDir(), "runs")
	used, tidyUsed, err1 := host.FreshFolder(parent)
	unused, tidyUnused, err2 := host.FreshFolder(parent)
	if err := errors.Join(err1, err2, os.WriteFile(filepath.Join(used, "model"), nil, 0o666)); err != nil || used == unused {
		t.Fatal(used, unused, err)
	}
	tidyUnused()
	tidyUsed()
	if left, _ := filepath.Glob(filepath.Join(parent, "*")); len(left) != 1 || left[0] != used {
		t.Errorf("left %v", left)
	}
}

func TestCharteredClientsAreNumberedIfTheirNamesSuitNoRoster(t *testing.T) {
	for _, odd := range []string{"KING LEAR", "decryptor-1"} {
		nodes := host.Simulation{Clients: []host.SimulatedClient{{Name: "a"}, {Name: odd}, {Name: "c"}}, Decryptors: 1}
		config := fl.ServerConfig{Dir: t.TempDir()}
		model := charter.ModelOf(fl.Parameters{tensor.New("w", []int{1}, []float32{1})})
		if err := nodes.Charter(&config, charter.Terms{Rounds: 1, Model: model}); err != nil {
			t.Fatal(err)
		}
		if _, listed := config.Charter.Terms().Clients["client-1"]; !listed || nodes.Clients[1].Name != "client-1" {
			t.Errorf("%q became %q, under:\n%s", odd, nodes.Clients[1].Name, config.Charter.Text())
		}
	}
}
