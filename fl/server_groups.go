package fl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

// A counting strategy is an [UpdateStrategy] that takes a least number of updates, as those of package robust do.
type counting interface {
	Needs() int
	Fit(groups, updates, excluded int) UpdateStrategy
}

func (a NFSA) updateStrategy() UpdateStrategy { return a.Strategy }

func (c ServerConfig) groups() int {
	a, _ := c.Aggregation.(NFSA)
	return a.Groups
}

func (c ServerConfig) checkGroups() error {
	a, _ := c.Aggregation.(NFSA)
	switch {
	case a.Groups == 0 && a.Strategy != nil:
		return fmt.Errorf("strategy %q needs each client's update, which secure aggregation hides: give it the means of groups, by a number of groups", a.Strategy.Name())
	case a.Groups == 0 && (a.MaxAttackers != 0 || len(c.Readmit) > 0):
		return errors.New("without groups no client is named, so the most attackers, or clients to readmit, have no effect: give a number of groups too")
	case a.Groups == 0:
		return nil
	case len(c.Readmit) > 0 && !c.Resume:
		return errors.New("a new run has named nobody: readmit clients when you resume one")
	}
	cohort := c.ClientsPerRound
	if cohort == 0 && c.Roster != nil {
		cohort = c.Roster.count(RoleClient)
	}
	grouping := stage.Grouping{Groups: a.Groups, MaxAttackers: a.MaxAttackers, Cohort: cohort, Private: c.Privacy != nil, Enough: c.Enough != 0}
	if err := a.settings().CheckGroups(grouping); err != nil {
		return err
	}
	if s, ok := a.Strategy.(counting); ok && s.Needs() > a.Groups {
		return fmt.Errorf("strategy %q needs the means of %d groups, and there are %d: use more groups, or change its settings", a.Strategy.Name(), s.Needs(), a.Groups)
	}
	return nil
}

// checkReadsGroups is for both roles, since any node may sit on the committee.
func (c ServerConfig) checkReadsGroups(hello *wire.Hello) error {
	if c.groups() != 0 && !slices.Contains(hello.Features, wire.FeatureGroups) {
		return errors.New("this run deals its clients into groups, which this node's release cannot take part in: upgrade nfsa there, or run the server without --groups")
	}
	return nil
}

// sumGroups is [NFSA.sum] with groups.
func (a NFSA) sumGroups(ctx context.Context, r *run, t *tally) (Parameters, error) {
	g := &groupSums{most: a.Groups, least: t.needed, names: map[secagg.PublicKey]string{}}
	for _, p := range t.cohort {
		g.names[p.Client.Key] = p.Name
	}
	t.groups = g
	_, _, err := r.sumSecurely(ctx, t, a.settings())
	if g.Groups == nil {
		return nil, err
	}
	if g.result.Groups == nil { // the committee was not asked
		_, _ = g.Finish()
	}
	r.trace(t, g.result.Groups, a.MaxAttackers)
	if g.err != nil {
		return nil, cmp.Or(err, g.err)
	}

	mean := g.result.Mean
	t.report.Limited, t.report.Coarse = mean.Limited, firstNames(mean.Coarse)
	r.metricRoom = max(r.metricRoom, mean.MetricRoom)
	r.noteGaps(t, mean)
	if t.evaluates() {
		return nil, nil
	}
	if r.state.Ranges = mean.Ranges; a.Strategy == nil {
		return mean.Tensors, nil
	}
	return a.combine(g.result.Groups, t.model.Model, len(r.state.Tracer.Named()))
}

// combine gives the strategy whole models, in which a tensor that a group does not share is as it
// was. If such a group were left out of a tensor, one client could leave the strategy too few.
func (a NFSA) combine(groups []stage.Outcome, global Parameters, excluded int) (Parameters, error) {
	if err := stage.CheckQuorum(groups, a.Groups, excluded); err != nil {
		return nil, err
	}
	var means []Update
	for _, g := range groups {
		switch g.Verdict {
		case stage.GroupPassed:
			means = append(means, Update{Parameters: g.Mean.Tensors, NumExamples: len(g.Survivors), Metrics: g.Mean.Metrics})
		case stage.GroupFailed:
			excluded++
		}
	}
	strategy := a.Strategy
	if s, ok := strategy.(counting); ok {
		strategy = s.Fit(a.Groups, len(means), excluded)
	}
	next, err := Plain{Strategy: strategy}.combineGroup(means, global)
	if err != nil {
		return nil, fmt.Errorf("strategy %q, on the means of %s: %w", strategy.Name(), count(len(means), "group"), err)
	}
	return next, nil
}

func (t *tally) names() (names []string) {
	for _, p := range t.cohort {
		names = append(names, p.Name)
	}
	return names
}

// groupSums is a [stage.Groups] as a summer, so that it takes the same exchanges as one sum.
type groupSums struct {
	*stage.Groups // nil until it has begun
	most, least   int
	names         map[secagg.PublicKey]string // of the cohort
	sender        func(upload []byte) (secagg.PublicKey, error)

	result stage.GroupResult // of the last Finish
	err    error
}

func (g *groupSums) begin(groups *stage.Groups, sender func([]byte) (secagg.PublicKey, error)) summer {
	g.Groups, g.sender = groups, sender
	return g
}

// Offer returns nothing, since each client has that of its group.
func (*groupSums) Offer() []byte { return nil }

func (g *groupSums) AnswerSize() int { return g.MaxAnswerSize() }

func (g *groupSums) Add(upload []byte) error {
	key, err := g.sender(upload)
	if err != nil {
		return err
	}
	return g.Groups.Add(g.names[key], key, upload)
}

// Survivors returns those that the request names, in its order.
func (g *groupSums) Survivors() []secagg.PublicKey {
	return slices.Concat(slices.DeleteFunc(g.Groups.Survivors(), func(keys []secagg.PublicKey) bool { return len(keys) < g.least })...)
}

// Finish fails while more answers could help, and only then: a client that spoils its group must not
// make each round wait for a silent decryptor.
func (g *groupSums) Finish() (stage.Result, error) {
	g.result, g.err = g.Groups.Finish()
	for _, o := range g.result.Groups {
		if o.Verdict == stage.GroupUnanswered {
			return g.result.Result, cmp.Or(g.err, o.Err)
		}
	}
	return g.result.Result, nil
}
