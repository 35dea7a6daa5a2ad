package display

import (
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/fl"
)

// An incident is something that went wrong in a round. Who is empty if it concerns the whole round.
type incident struct {
	Round          int
	Who, What, Tag string
	Failure        bool
}

// Incidents returns the latest ones, newest round first.
func (v view) Incidents() (all []incident) {
	for _, r := range slices.Backward(v.History) {
		all = append(all, v.incidents(r.Round, r.SumReport, fit)...)
		if r.Evaluation != nil {
			all = append(all, v.incidents(r.Round, *r.Evaluation, evaluate)...)
		}
		if len(all) >= maxIncidents {
			return all[:maxIncidents]
		}
	}
	return all
}

func (v view) incidents(round int, a fl.SumReport, t task) (list []incident) {
	add := func(tag, who, what string) {
		list = append(list, incident{Round: round, Tag: tag, Who: who, What: what})
	}
	if a.Error != "" {
		list = append(list, incident{Round: round, Tag: t.name, What: a.Error, Failure: true})
	}
	list = append(list, groupIncidents(round, a.Groups, t)...)
	if c := a.Committee; c != nil {
		for _, name := range c.Corrected {
			add("committee", name, "gave a wrong answer, which was corrected")
		}
		for _, g := range byReason(c.Dropouts) {
			add("committee", g.Name, g.Reason)
		}
	}
	for _, g := range byReason(a.Dropouts) {
		add(t.name, g.Name, g.Reason)
	}
	if unnamed := a.Sampled - a.Clients - a.Late - len(a.Dropouts); unnamed > 0 && len(a.Dropouts) > 0 {
		add(t.name, Plural(unnamed, "more client"), "dropped out")
	}
	if len(a.Coarse) > 0 {
		add(t.name, "", "more bits would help: the changes were too small for the slots of "+strings.Join(a.Coarse, ", "))
	}
	if len(a.Wrapped) > 0 {
		add(t.name, "", "skipped, since the sum outgrew the range of "+strings.Join(a.Wrapped, ", "))
	}
	if len(a.Drowned) > 0 {
		add(t.name, "", "skipped, since rounding noise drowned "+strings.Join(a.Drowned, ", "))
	}
	if len(a.Thawed) > 0 {
		add(t.name, "", "skipped, since a client changed the frozen "+strings.Join(a.Thawed, ", "))
	}
	if len(a.PartialTensors) > 0 {
		add(t.name, "", "not every client shares "+strings.Join(a.PartialTensors, ", "))
	}
	if len(a.PartialMetrics) > 0 {
		add(t.name, "", "averaged over only the clients that have a value: "+strings.Join(a.PartialMetrics, ", "))
	}
	if len(a.OmittedMetrics) > 0 && v.Privacy != nil && !a.Central {
		add(t.name, "", "left out, since the noise drowns "+strings.Join(a.OmittedMetrics, ", "))
	} else if len(a.OmittedMetrics) > 0 {
		add(t.name, "", "left out, since not every client reported "+strings.Join(a.OmittedMetrics, ", "))
	}
	return list
}

// byReason merges the dropouts that have the same reason, joining their names.
func byReason(dropouts []fl.Dropout) (groups []fl.Dropout) {
	for _, d := range dropouts {
		if i := slices.IndexFunc(groups, func(g fl.Dropout) bool { return g.Reason == d.Reason }); i >= 0 {
			groups[i].Name += ", " + d.Name
		} else {
			groups = append(groups, d)
		}
	}
	return groups
}
