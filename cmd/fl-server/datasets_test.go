package main

import (
	"encoding/json"
	"path/filepath"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/display"
)

func runDatasets(args ...string) (string, error) {
	var out strings.Builder
	app := &cli.App{Name: "fl-server", Writer: &out, Commands: []*cli.Command{datasetsCommand()}}
	err := app.Run(append([]string{"fl-server", "datasets"}, args...))
	return out.String(), err
}

func TestDatasetsSplitThenInspect(t *testing.T) {
	sites := filepath.Join(t.TempDir(), "sites")
	if out, err := runDatasets("split", "--clients", "8", "--partition", "dirichlet", "--alpha", "0.01", "--out", sites); err != nil || !strings.Contains(out, "site-7") {
		t.Fatal(out, err)
	}
	// Flags may follow the folder.
	out, err := runDatasets("inspect", sites, "--json", "--clients", "4")
	if err != nil {
		t.Fatal(err)
	}
	var r display.DataReport
	if err := json.Unmarshal([]byte(out), &r); err != nil {
		t.Fatal(err)
	}
	if len(r.Clients) != 4 || r.Train != 4000 || r.Test != 1000 || r.Classes != 10 || r.Skew < 0.4 {
		t.Errorf("got %+v", r)
	}

	for want, args := range map[string][]string{
		"not empty":            {"split", "--out", sites},
		"--out sites":          {"split", sites},
		"more than one folder": {"inspect", sites, sites},
		"-sites":               {"inspect", sites, "--sites", "2"},
		"--clients is 0":       {"inspect", "--clients", "0"},
		"--alpha is 0":         {"inspect", "--partition", "dirichlet", "--alpha", "0"},
	} {
		if _, err := runDatasets(args...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", args, err, want)
		}
	}
}
