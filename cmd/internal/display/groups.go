package display

import (
	"fmt"
	"strings"

	"github.com/nfsa-fl/nfsa/fl"
)

const readmission = "They are sampled no more. To take one back, resume the run with --readmit NAME."

// groupsOutcome says what a round's groups have lost, and whom they have named.
func groupsOutcome(r fl.Report) string {
	var parts, named []string
	if g := r.Groups; g != nil {
		if named = append(named, g.Named...); g.Passed < g.Dealt && r.Status == fl.RoundOK {
			parts = append(parts, fmt.Sprintf("%d of %d groups", g.Passed, g.Dealt))
		}
	}
	if e := r.Evaluation; e != nil && e.Groups != nil {
		named = append(named, e.Groups.Named...)
	}
	if len(named) > 0 {
		parts = append(parts, "named "+strings.Join(named, ", "))
	}
	return join(parts, "  ")
}

func (c *Console) groups(s fl.Status) {
	if s.Groups == nil {
		return
	}
	c.Paragraph("Groups", groupTotals(s.Totals.Groups))
	var each []string
	for _, n := range s.Groups.Named {
		each = append(each, fmt.Sprintf("%s in round %d, after %s", n.Name, n.Round, Plural(n.Failures, "failed group")))
	}
	if len(each) > 0 {
		c.Paragraph("Named", join(each, "; ")+". "+readmission)
	}
}

func groupTotals(t fl.GroupTotals) string {
	part := func(n int, what string) string {
		if n == 0 {
			return ""
		}
		return Count(n) + " " + what
	}
	return join([]string{Count(t.Passed) + " passed in training", part(t.Failed, "failed their checks"), part(t.Short, "had too few survivors"), part(t.Unanswered, "lacked answers")}, ", ")
}

func (v view) GroupTotals() string { return groupTotals(v.Totals.Groups) }

func groupIncidents(round int, g *fl.GroupsReport, t task) (list []incident) {
	if g == nil {
		return nil
	}
	for _, name := range g.Named {
		list = append(list, incident{Round: round, Tag: t.name, Who: name, What: "named, since its groups keep failing their checks", Failure: true})
	}
	for _, lost := range g.Lost {
		list = append(list, incident{Round: round, Tag: t.name, Who: strings.Join(lost.Clients, ", "), What: "their group was left out: " + lost.Reason})
	}
	return list
}

func (s sink) sendGroups(status fl.Status) {
	if status.Groups == nil {
		return
	}
	t := status.Totals.Groups
	for verdict, n := range map[string]int{"passed": t.Passed, "short": t.Short, "unanswered": t.Unanswered, "failed": t.Failed} {
		s.send("groups_total", "Groups in training, by what became of their sums.", float64(n), "verdict", verdict)
	}
	s.send("clients_named", "Clients that are not sampled, since their groups kept failing their checks.", float64(status.Groups.Excluded))
}
