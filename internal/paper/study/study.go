// Package study repeats the evaluation of the NFSA paper, and sets the paper's figures beside its own.
package study

import (
	"context"
	"fmt"
	"runtime"

	"github.com/nfsa-fl/nfsa/internal/bench/stopwatch"
	"github.com/nfsa-fl/nfsa/internal/cpu"
	"github.com/nfsa-fl/nfsa/internal/paper"
	"github.com/nfsa-fl/nfsa/internal/paper/fast"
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
	l := ledger{p, map[entry]Values{}}
	for i := range r.Experiments {
		e := &r.Experiments[i]
		starting(e.Title)
		for _, row := range e.rows {
			for _, source := range row.sources {
				values, err := l.get(ctx, entry{row.trial, source})
				if err != nil {
					return Results{}, fmt.Errorf("%s: %s (%s) at %s %d: %w", e.Name, row.scheme, source, e.X, row.x, err)
				}
				if values != nil {
					e.Points = append(e.Points, Point{row.x, row.scheme, source, values})
				}
			}
		}
	}
	r.Claims = l.claims()
	return r, nil
}

// A ledger measures each entry once, however many experiments show it.
type ledger struct {
	plan  Plan
	known map[entry]Values
}

type entry struct {
	trial  trial
	source Source
}

// get returns the least of each metric over a few runs, or nil if the paper prints no such figure.
func (l ledger) get(ctx context.Context, e entry) (Values, error) {
	if e.source == published {
		l.known[e] = printed[e.trial]
	}
	if values, ok := l.known[e]; ok {
		return values, nil
	}
	var a paper.Arithmetic = fast.Arithmetic{}
	if e.source == reference {
		a = l.plan.reference
	}
	best := Values{}
	l.known[e] = best
	return best, stopwatch.Repeat(ctx, 1, 20, l.plan.budget, func() error {
		runtime.GC() // of what other trials left
		values, err := e.trial.measure(ctx, a)
		for metric, x := range values {
			if least, ok := best[metric]; !ok || x < least {
				best[metric] = x
			}
		}
		return err
	})
}
