// Package study repeats the evaluation of the NFSA paper, and sets the paper's figures beside its own.
package study

import (
	"context"
	"fmt"
	"runtime"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/internal/cpu"
)

// A Source is where a figure comes from.
type Source string

const (
	published Source = "paper"     // copied from the paper
	reference Source = "reference" // package plain
	kernels   Source = "kernels"   // package fast
	shipped   Source = "shipped"   // secagg, with quantizing
)

// Values holds figures by metric: a party or a step, and a unit, as in "user_ms".
type Values map[string]float64

// Results are all that a study found.
type Results struct {
	Version     int          `json:"version"`
	Credit      string       `json:"credit"`
	Kernel      string       `json:"kernel"`
	Claims      []Claim      `json:"claims"`
	Experiments []Experiment `json:"experiments"`
}

// An Experiment is one of the paper's tables, or a sweep behind its figures.
type Experiment struct {
	Name    string   `json:"name"`
	Title   string   `json:"title"`
	X       string   `json:"x"` // what varies
	Sweep   bool     `json:"sweep"`
	Metrics []string `json:"metrics"`
	Points  []Point  `json:"points"`

	rows []row
}

// A Point is one scheme's figures at one setting.
type Point struct {
	X      int    `json:"x"`
	Scheme string `json:"scheme"`
	Source Source `json:"source"`
	Values Values `json:"values"`
}

// A row is what gives a point from each of some sources.
type row struct {
	x       int
	scheme  string
	trial   trial
	sources []Source
}

// A trial is a comparable value that can be measured. It fails if a sum or a secret comes out wrong.
type trial interface {
	measure(ctx context.Context, a paper.Arithmetic) (Values, error)
}

// Run measures every experiment of the plan on one thread, and calls starting with each one's
// title. Nothing else should be running in the process.
func Run(ctx context.Context, p Plan, starting func(title string)) (Results, error) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	r := Results{Version: 1, Credit: credit, Kernel: cpu.Active().String(), Experiments: p.experiments()}
	l := newLedger(p)
	for i := range r.Experiments {
		e := &r.Experiments[i]
		starting(e.Title)
		if err := l.fill(ctx, e); err != nil {
			return Results{}, fmt.Errorf("%s: %w", e.Name, err)
		}
	}
	r.Claims = l.claims()
	return r, nil
}
