package stage

import (
	"cmp"
	"maps"
	"slices"
)

// DefaultMaxAttackers is the most attackers in one cohort that a [Tracer] allows for by default.
const DefaultMaxAttackers = 2

const (
	// falseAlarm bounds the chance that a tracer ever names an innocent client, over all of them.
	falseAlarm = 1e-3
	// Half of that chance is spent on the first earlyClients, since nobody knows how many will come.
	earlyClients = 16
	// maxTraced bounds the state, as anyone may come under a new name. Later clients are never named.
	maxTraced = 1 << 14
)

// Each stream of deals has a bet at each stake: the part of its evidence that one deal puts at risk.
// The bold one soon names a client that always fails, and the other one that fails only now and then.
var stakes = [...]float64{0.95, 0.3}

// An attacker that spares evaluations, or training, must not clear its name by them.
const (
	streamFit = iota
	streamEvaluate
	streamBoth
	streams
)

// A Tracer names the clients whose groups keep failing their checks. If no cohort holds more than the
// stated most attackers, and at most one decryptor answers wrongly in a sum, the chance that it ever
// names any innocent client is under 1 in 1,000. docs/spec/groups.md has the test and the argument.
//
// The zero value is ready for use, and survives encoding/json exactly. It is not safe for concurrent use.
type Tracer struct {
	Clients map[string]Suspect `json:"clients,omitempty"`
}

// A Suspect is what a [Tracer] knows of one client.
type Suspect struct {
	Rank  int          `json:"rank"` // the number of clients that were dealt before it
	Deals [streams]int `json:"deals"`
	// Failures counts the deals in which it survived in a group that failed its checks.
	Failures int                           `json:"failures,omitempty"`
	Evidence [streams][len(stakes)]float64 `json:"evidence"`
	// Named is the round in which it was named, or 0.
	Named int `json:"named,omitempty"`
}

// Record takes the groups of one attempt in a round that counts from 1, and returns the clients that
// it names for the first time, in order. The caller should sample those no more. It must record every
// attempt once, whatever became of it: to leave out some would be to pick the evidence.
func (t *Tracer) Record(round int, evaluate bool, groups []Outcome, maxAttackers int) (named []string) {
	var cohort []string
	failed := 0
	for _, g := range groups {
		if cohort = append(cohort, g.Clients...); g.Verdict == GroupFailed {
			failed++
		}
	}
	slices.Sort(cohort) // a rank must not depend on the deal
	t.enroll(cohort)
	// More failed groups than that prove it wrong. A higher number only weakens the evidence.
	attackers := max(cmp.Or(max(maxAttackers, 0), DefaultMaxAttackers), failed)
	own := streamFit
	if evaluate {
		own = streamEvaluate
	}
	for _, g := range groups {
		chance := exposure(len(cohort), len(g.Clients), attackers)
		for _, name := range g.Clients {
			s, traced := t.Clients[name]
			if !traced || s.Named != 0 {
				continue
			}
			// Anything else counts as a pass. Whoever could void a client's passes could frame it.
			odds := 0.0
			if _, survived := slices.BinarySearch(g.Survivors, name); survived && g.Verdict == GroupFailed {
				odds, s.Failures = 1/chance, s.Failures+1
			}
			s.bet(own, odds)
			if s.bet(streamBoth, odds); s.guilty() {
				s.Named, named = max(round, 1), append(named, name)
			}
			t.Clients[name] = s
		}
	}
	slices.Sort(named)
	return named
}

func (t *Tracer) enroll(cohort []string) {
	if t.Clients == nil {
		t.Clients = map[string]Suspect{}
	}
	for _, name := range cohort {
		if _, known := t.Clients[name]; !known && len(t.Clients) < maxTraced {
			t.Clients[name] = Suspect{Rank: len(t.Clients)}
		}
	}
}

// exposure returns the chance that an innocent client's group of this size holds any of the attackers.
func exposure(cohort, size, attackers int) float64 {
	if size < 2 {
		return 1 // no deal has such a group
	}
	clean := 1.0
	for i := 1; i < size; i++ {
		clean *= float64(max(cohort-i-attackers, 0)) / float64(cohort-i)
	}
	return 1 - clean
}

// bet takes a deal whose odds have a mean of at most 1 for an innocent client. Each deal also opens a
// new bet, and these add up to 1. So good conduct in the past buys an attacker little.
func (s *Suspect) bet(stream int, odds float64) {
	s.Deals[stream]++
	n := float64(s.Deals[stream])
	for i, stake := range stakes {
		s.Evidence[stream][i] = (s.Evidence[stream][i] + 1/(n*(n+1))) * (1 - stake + stake*odds)
	}
}

// mean ever reaches x with a chance of at most 1/x, if the client is innocent.
func (s *Suspect) mean() (mean float64) {
	for _, stream := range s.Evidence {
		for _, evidence := range stream {
			mean += evidence / float64(streams*len(stakes))
		}
	}
	return mean
}

func (s *Suspect) guilty() bool {
	n := float64(earlyClients + s.Rank)
	share := earlyClients / (n * (n + 1)) // these add up to 1 over all ranks
	return s.mean()*share*falseAlarm >= 1
}

// IsNamed reports whether a client has been named, and not readmitted.
func (t *Tracer) IsNamed(client string) bool { return t.Clients[client].Named != 0 }

// Named returns those clients, in order.
func (t *Tracer) Named() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(t.Clients)), func(name string) bool { return !t.IsNamed(name) })
}

// Readmit drops the evidence against a named client, and reports whether it was one.
func (t *Tracer) Readmit(client string) bool {
	s := t.Clients[client]
	if s.Named != 0 {
		t.Clients[client] = Suspect{Rank: s.Rank, Deals: s.Deals}
	}
	return s.Named != 0
}
