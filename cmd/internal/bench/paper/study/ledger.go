package study

import (
	"context"
	"fmt"
	"runtime"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/fast"
	"github.com/nfsa-fl/nfsa/internal/stopwatch"
)

// A ledger holds the least of each metric so far, for all the experiments that show it.
type ledger struct {
	plan  Plan
	best  map[entry]Values
	spent map[entry]stopwatch.Milliseconds
}

type entry struct {
	trial  trial
	source Source
}

func newLedger(p Plan) ledger {
	l := ledger{p, map[entry]Values{}, map[entry]stopwatch.Milliseconds{}}
	for t, values := range printed {
		l.best[entry{t, published}] = values
	}
	return l
}

// fill sets e's points. The trials take turns, so that a change in the machine's load touches them all.
func (l ledger) fill(ctx context.Context, e *Experiment) error {
	const turns = 20
	budget := l.plan.budget
	if !e.Sweep {
		budget *= 10 // the claims rest on the tables
	}
	for range turns {
		for _, row := range e.rows {
			for _, source := range row.sources {
				if err := l.try(ctx, entry{row.trial, source}, budget); err != nil {
					return fmt.Errorf("%s (%s) at %s %d: %w", row.scheme, source, e.X, row.x, err)
				}
			}
		}
	}
	for _, row := range e.rows {
		for _, source := range row.sources {
			if values := l.best[entry{row.trial, source}]; values != nil {
				e.Points = append(e.Points, Point{row.x, row.scheme, source, values})
			}
		}
	}
	return nil
}

// try measures e once more, unless it has used up its budget.
func (l ledger) try(ctx context.Context, e entry, budget stopwatch.Milliseconds) error {
	if e.source == published || l.spent[e] > budget || ctx.Err() != nil {
		return ctx.Err()
	}
	var a paper.Arithmetic = fast.Arithmetic{}
	if e.source == reference {
		a = l.plan.reference
	}
	watch := stopwatch.CPU()
	runtime.GC() // of what other trials left
	values, err := e.trial.measure(ctx, a)
	l.spent[e] += watch.Elapsed()
	if l.best[e] == nil {
		l.best[e] = values
	}
	for metric, x := range values {
		l.best[e][metric] = min(l.best[e][metric], x)
	}
	return err
}
