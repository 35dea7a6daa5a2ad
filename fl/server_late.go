package fl

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/internal/attendance"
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

// await waits for a sum's uploads, and asks the busy clients for which it has room or need.
func (t *tally) await(exchange *hub.Exchange, patience time.Duration) {
	stop := exchange.Fill(t.busy, t.vacant)
	exchange.Wait(t.places, patience)
	t.enlist(stop())
	exchange.Wait(t.places, patience) // for one that was asked as the last of the others dropped out
	t.enlist(exchange.Recruit(t.busy))
}

// enlist moves clients that were busy into the cohort.
func (t *tally) enlist(recruits []*hub.Peer) {
	t.cohort = append(t.cohort, recruits...)
	t.busy = slices.DeleteFunc(t.busy, func(p *hub.Peer) bool { return slices.Contains(recruits, p) })
	t.report.Sampled = len(t.cohort)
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
	if r.config.Enough > 0 && !t.evaluates() {
		r.callRoll(t)
		r.warnOf(t, "these clients are habitually too slow for a round, so the model learns little from their data", r.showAbsentees(), maxNamed)
	}
}

func (t *tally) isSlow(p *hub.Peer) bool { return t.slow[nameOf(p)] }

func (r *run) callRoll(t *tally) {
	if r.state.Attendance == nil {
		r.state.Attendance = attendance.Roll{}
	}
	roll := r.state.Attendance
	for _, p := range slices.Concat(t.cohort, t.busy) {
		if counts, known := roll[p.Name]; known || len(roll) < maxCohort { // anyone may come under a new name
			if counts[0]++; t.isSlow(p) {
				counts[1]++
			}
			roll[p.Name] = counts
		}
	}
}

// showAbsentees puts the worst in the status, and returns the names of all.
func (r *run) showAbsentees() []string {
	names := r.state.Attendance.Absentees()
	var worst []Attendance
	for _, name := range names[:min(len(names), maxNamed)] {
		counts := r.state.Attendance[name]
		worst = append(worst, Attendance{name, counts[0], counts[1]})
	}
	r.monitor.update(func() { r.monitor.status.LeftOut = worst })
	return names
}
