package fl_test

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/tensor"
)

var writeFixture = flag.String("write-fixture", "", "write a run of two rounds to this new folder")

// savedRun has a strategy with state, sampling and ranges: all that a checkpoint must carry.
func savedRun(dir string, rounds int) fl.ServerConfig {
	return fl.ServerConfig{
		Rounds: rounds, Parameters: zeros(20), Seed: 3, Config: fl.Config{"lr": 0.5}, Dir: dir,
		Strategy: must(fedavg.FedAdam()), Aggregation: fl.NFSA{Decryptors: 3}, MinClients: 4, ClientsPerRound: 3,
	}
}

func resumed(config fl.ServerConfig) fl.ServerConfig {
	config.Resume = true
	return config
}

func (f *federation) joinWanderers() (nodes []*node) {
	for i := 1; i <= 4; i++ {
		nodes = append(nodes, f.join(fmt.Sprint("c", i), wanderer(i)))
	}
	return nodes
}

func play(t *testing.T, config fl.ServerConfig) *federation {
	f := serve(t, config)
	f.joinWanderers()
	f.finish()
	return f
}

func readHistory(t *testing.T, dir string) (reports []fl.Report) {
	for line := range strings.Lines(string(must(os.ReadFile(filepath.Join(dir, "history.jsonl"))))) {
		decoder := json.NewDecoder(strings.NewReader(line))
		decoder.DisallowUnknownFields()
		var report fl.Report
		if err := decoder.Decode(&report); err != nil {
			t.Fatal(err)
		}
		reports = append(reports, report)
	}
	return reports
}

func TestNodesOutlastARestartAndTheModelIsTheSame(t *testing.T) {
	t.Parallel()
	dir, interrupted := t.TempDir(), make(chan struct{})
	f := serve(t, savedRun(dir, 5))
	var nodes []*node
	for i := 1; i <= 4; i++ {
		nodes = append(nodes, f.join(fmt.Sprint("c", i), wanderer(i).before(func(ctx context.Context, task fl.Task) {
			select {
			case <-interrupted:
			default:
				if task.Round == 3 {
					f.stop()
					<-ctx.Done()
				}
			}
		})))
	}
	if err := f.end(); !errors.Is(err, context.Canceled) || len(f.reports) != 2 {
		t.Fatalf("the server stopped with %v after %d rounds", err, len(f.reports))
	}
	close(interrupted)

	second := serveOn(t, f.address(), resumed(savedRun(dir, 5)))
	if !slices.Equal(second.finish(), play(t, savedRun("", 5)).finish()) {
		t.Error("the resumed run and an unbroken one gave different models")
	}
	for _, n := range nodes {
		if err := n.end(); err != nil {
			t.Error(err)
		}
	}
	if saved := must(tensor.Load(filepath.Join(dir, "model.safetensors"))); !saved[0].Equal(second.model[0]) {
		t.Error("the saved model is not the last one")
	}
	if history, status := readHistory(t, dir), second.server.Status(); len(history) != 5 || status.Totals.Rounds != 5 || status.Run != f.server.Status().Run {
		t.Errorf("%d lines of history, and the status %+v", len(history), status)
	}
}

func TestRunOfVersion1Resumes(t *testing.T) {
	t.Parallel()
	if *writeFixture != "" {
		play(t, savedRun(*writeFixture, 2))
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("testdata/run-v1")); err != nil {
		t.Fatal(err)
	}
	f := play(t, resumed(savedRun(dir, 4)))
	for i, want := range play(t, savedRun("", 4)).finish() {
		if got := f.finish()[i]; got-want > 1e-6 || want-got > 1e-6 {
			t.Fatalf("value %d is %v, and %v in an unbroken run", i, got, want)
		}
	}
	history := readHistory(t, dir)
	if first := history[0]; len(history) != 4 || len(f.reports) != 2 || first.Version != 1 || first.Clients != 3 || first.Loss == nil {
		t.Errorf("%d new rounds, and the history %+v", len(f.reports), history)
	}
}

func TestResumeRefusesAnotherRun(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	play(t, savedRun(dir, 1))
	for want, change := range map[string]func(*fl.ServerConfig){
		"--resume":                       func(c *fl.ServerConfig) { c.Resume = false },
		"with seed 3, not 4":             func(c *fl.ServerConfig) { c.Seed = 4 },
		`aggregation "nfsa", not "none"`: func(c *fl.ServerConfig) { c.Aggregation = fl.Plain{} },
		`"fedadam", not "fedavg"`:        func(c *fl.ServerConfig) { c.Strategy = nil },
		"another model":                  func(c *fl.ServerConfig) { c.Parameters = zeros(21) },
	} {
		config := resumed(savedRun(dir, 2))
		change(&config)
		wantText(t, serve(t, config).end(), want)
	}

	config := resumed(savedRun(dir, 2))
	config.Config = fl.Config{"epochs": 2}
	wantText(t, play(t, config).log, "epochs from unset to 2, lr from 0.5 to unset")
}

func TestNodeMayStartFirstButNotWaitForEver(t *testing.T) {
	t.Parallel()
	// A listener that hangs up at once stands for the absent server, and keeps the port.
	listener := listen(t)
	address := listener.Addr().String()
	away := make(chan struct{})
	go func() {
		defer close(away)
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			conn.Close()
		}
	}()
	wantText(t, decrypt(t, fl.NodeConfig{Server: address, Patience: 100 * time.Millisecond}).end(), "gave up on ws://"+address)

	early := join(t, stepper(1), fl.NodeConfig{Server: address})
	eventually(t, "a first try", func() bool { return strings.Contains(early.log.String(), "trying again") })
	listener.Close()
	<-away
	wantAll(t, serveOn(t, address, fl.ServerConfig{Rounds: 1, Parameters: zeros(1), Aggregation: fl.Plain{}, MinClients: 1}).finish(), 1)
}

func TestLateClientJoinsTheNextRound(t *testing.T) {
	t.Parallel()
	arrived := make(chan struct{})
	f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 3}, MinClients: 3, OnRound: func(fl.Report) { <-arrived }})
	f.joinSteppers(3)
	f.await("the first round", func(s fl.Status) bool { return s.Totals.Rounds == 1 })
	f.join("c4", stepper(4))
	eventually(t, "the late client", func() bool { return f.joined("c4") })
	close(arrived)
	wantAll(t, f.finish(), threeSteppers+3)
}
