package fl

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/stage"
)

// groupsStateVersion keeps an earlier release from resuming a run with groups, whose ranges it would
// misread, and whose named clients it would sample.
const groupsStateVersion = 4

// namedStrikes seats a named client on the committee only if nobody else can serve.
const namedStrikes = 1 << 30

// A GroupsReport describes the groups of one training or evaluation.
type GroupsReport struct {
	Dealt int `json:"dealt"`
	GroupTotals
	Lost []LostGroup `json:"lost,omitempty"` // the first 20 that have not passed
	// Named has up to 20 clients that this deal has shown to spoil their groups.
	Named []string `json:"named,omitempty"`
}

// GroupTotals counts groups by their [stage.Verdict].
type GroupTotals struct {
	Passed     int `json:"passed"`
	Short      int `json:"short,omitempty"`
	Unanswered int `json:"unanswered,omitempty"`
	Failed     int `json:"failed,omitempty"`
}

func (t *GroupTotals) add(r *GroupsReport) {
	if r != nil {
		t.Passed, t.Short, t.Unanswered, t.Failed = t.Passed+r.Passed, t.Short+r.Short, t.Unanswered+r.Unanswered, t.Failed+r.Failed
	}
}

// A LostGroup is one that has no mean. To be in it says little about a client.
type LostGroup struct {
	Verdict stage.Verdict `json:"verdict"`
	Reason  string        `json:"reason"`
	Clients []string      `json:"clients"` // the first 20 that were dealt into it
}

// GroupsStatus describes a run with [NFSA.Groups].
type GroupsStatus struct {
	Groups int `json:"groups"`
	// Excluded counts the clients that have been named and are not sampled, and Named lists up to 200 of them.
	Excluded int           `json:"excluded"`
	Named    []NamedClient `json:"named,omitempty"`
}

// A NamedClient is one whose groups kept failing their checks.
type NamedClient struct {
	Name     string `json:"name"`
	Round    int    `json:"round"`    // in which it was named
	Failures int    `json:"failures"` // of its groups, in training and evaluation
}

// trace reports a deal's outcomes, and holds them against its clients.
func (r *run) trace(t *tally, groups []stage.Outcome, maxAttackers int) {
	report, round := &GroupsReport{Dealt: len(groups)}, t.task.Round
	counts := map[stage.Verdict]*int{
		stage.GroupPassed: &report.Passed, stage.GroupShort: &report.Short, stage.GroupUnanswered: &report.Unanswered, stage.GroupFailed: &report.Failed,
	}
	for _, g := range groups {
		if *counts[g.Verdict]++; g.Err == nil || len(report.Lost) == maxNamed {
			continue
		}
		lost := LostGroup{g.Verdict, wire.Clean(g.Err.Error()), firstNames(g.Clients)}
		if report.Lost = append(report.Lost, lost); g.Verdict != stage.GroupShort { // whose dropouts have been logged
			r.log.Warn("group left out", "round", round, "task", t.kind.String(), "clients", lost.Clients, "reason", lost.Reason)
		}
	}
	if most := cmp.Or(maxAttackers, stage.DefaultMaxAttackers); report.Failed > most {
		r.warnOf(t, "more groups have failed than there should be attackers, so an innocent client may be named: raise this setting", []string{"max-attackers"}, 1)
	}
	named := r.state.Tracer.Record(round, t.evaluates(), groups, maxAttackers)
	for _, name := range named {
		r.log.Warn("client named: its groups keep failing their checks, so it is sampled no more", "round", round, "name", name,
			"failures", r.state.Tracer.Clients[name].Failures)
	}
	if report.Named, t.report.Groups = firstNames(named), report; len(named) > 0 {
		r.showNamed()
	}
}

func (r *run) isNamed(p *hub.Peer) bool {
	return r.state.Tracer != nil && p.Role == wire.RoleClient && r.state.Tracer.IsNamed(p.Name)
}

func (r *run) showNamed() {
	names := r.state.Tracer.Named()
	status := &GroupsStatus{Groups: r.config.groups(), Excluded: len(names)}
	for _, name := range names[:min(len(names), maxListedNodes)] {
		s := r.state.Tracer.Clients[name]
		status.Named = append(status.Named, NamedClient{name, s.Named, s.Failures})
	}
	r.monitor.update(func() { r.monitor.status.Groups = status }) // snapshots share the old one
}

// readmit lets a client pass that is not named, since the command that has readmitted it may be run again.
func (r *run) readmit() error {
	if r.state.Tracer == nil {
		return nil
	}
	for _, name := range r.config.Readmit {
		if _, known := r.state.Tracer.Clients[name]; !known {
			return fmt.Errorf("it has no client %.140q to readmit: it has named %q", name, firstNames(r.state.Tracer.Named()))
		}
		if r.state.Tracer.Readmit(name) {
			r.log.Info("client readmitted", "name", name)
		}
	}
	r.showNamed()
	return nil
}

// checkGroups lets the number of groups change, but not whether there are any: clients would weigh
// differently, and named ones would be forgotten.
func (s runState) checkGroups(next runState) error {
	switch {
	case s.Tracer != nil && next.Tracer == nil:
		return errors.New("it was started with groups: give a number of groups again")
	case s.Tracer == nil && next.Tracer != nil:
		return errors.New("it was started without groups: leave them out, or start a new run from its model")
	}
	return nil
}
