package fl

import (
	"cmp"
	"context"
	"math"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
)

// An Attendance says how often a client's training has counted, in a run with [ServerConfig.Enough].
type Attendance struct {
	Name   string `json:"name"`
	Drawn  int    `json:"drawn"`  // the rounds that it was drawn for
	Missed int    `json:"missed"` // those of them for which it was late, or still busy
}

// places returns the most uploads that a sum over a cohort can have.
func (c ServerConfig) places(cohort int) int { return min(cohort, cmp.Or(c.Enough, cohort)) }

// awaitFree waits for late clients, where a sum cannot have enough uploads without them. None is
// busy for longer than the round timeout.
func (r *run) awaitFree(ctx context.Context, size int) {
	if r.config.Enough > 0 {
		r.hub.Await(ctx, r.config.RoundTimeout, func() bool {
			return r.hub.Free() >= min(r.config.places(cmp.Or(size, maxCohort)), r.connected(RoleClient))
		})
	}
}

// noteLate reports those whom a sum did not wait for.
func (r *run) noteLate(t *tally, late []*hub.Peer) {
	missed := slices.Concat(late, t.busy)
	t.report.Late, t.report.Busy = len(late), len(t.busy)
	t.slow = map[string]bool{}
	for i, p := range missed {
		if t.slow[nameOf(p)] = true; i < maxNamed {
			t.report.LeftOut = append(t.report.LeftOut, p.Name)
		}
	}
	if r.config.Enough == 0 || t.evaluates() {
		return
	}
	if r.state.Attendance == nil {
		r.state.Attendance = roll{}
	}
	r.state.Attendance.add(slices.Concat(t.cohort, t.busy), missed)
	absentees := r.state.Attendance.absentees()
	r.monitor.update(func() { r.monitor.status.LeftOut = absentees })
	var names []string
	for _, a := range absentees {
		names = append(names, a.Name)
	}
	r.warnOf(t, "these clients are habitually too slow for a round, so the model learns little from their data", names, maxNamed)
}

func (t *tally) isSlow(p *hub.Peer) bool { return t.slow[nameOf(p)] }

// A roll has the rounds that each client was drawn for, and those that it missed.
type roll map[string][2]int

func (r roll) add(drawn, missed []*hub.Peer) {
	for i, peers := range [][]*hub.Peer{drawn, missed} {
		for _, p := range peers {
			if counts, known := r[p.Name]; known || i == 0 && len(r) < maxCohort { // anyone may come under a new name
				counts[i]++
				r[p.Name] = counts
			}
		}
	}
}

// absentees returns the worst of those who count at most half as often as the average client. Some
// are left out of every round, so that must also be three deviations beyond bad luck.
func (r roll) absentees() (worst []Attendance) {
	var drawn, missed float64
	for _, counts := range r {
		drawn, missed = drawn+float64(counts[0]), missed+float64(counts[1])
	}
	for name, counts := range r {
		expected, counted := float64(counts[0])*(1-missed/drawn), float64(counts[0]-counts[1])
		if counted <= expected/2 && expected-counted > 3*math.Sqrt(expected*missed/drawn) {
			worst = append(worst, Attendance{name, counts[0], counts[1]})
		}
	}
	slices.SortFunc(worst, func(a, b Attendance) int {
		return cmp.Or(cmp.Compare(b.Missed*a.Drawn, a.Missed*b.Drawn), strings.Compare(a.Name, b.Name))
	})
	return worst[:min(len(worst), maxNamed)]
}
