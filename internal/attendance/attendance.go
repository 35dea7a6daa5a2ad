// Package attendance finds the clients that are habitually left out of rounds which close early.
package attendance

import (
	"cmp"
	"math"
	"slices"
	"strings"
)

// falseAlarm is the chance that a roll of equally fast clients has an absentee.
const falseAlarm = 0.05

// A Roll has, by name, the rounds that a client was drawn for, and those of them that it missed.
type Roll map[string][2]int

// Absentees returns those who count at most half as often as the average client, the worst first.
// Some are left out of every round, so that must also be more than bad luck.
func (r Roll) Absentees() (names []string) {
	var drawn, missed int
	for _, counts := range r {
		drawn, missed = drawn+counts[0], missed+counts[1]
	}
	usual := float64(missed) / float64(drawn)
	for name, counts := range r {
		share := r.share(name)
		if 1-share <= (1-usual)/2 && float64(len(r))*chance(counts[0], share, usual) < falseAlarm {
			names = append(names, name)
		}
	}
	slices.SortFunc(names, func(a, b string) int { return cmp.Or(cmp.Compare(r.share(b), r.share(a)), strings.Compare(a, b)) })
	return names
}

func (r Roll) share(name string) float64 { return float64(r[name][1]) / float64(r[name][0]) }

// chance is Chernoff's bound on that of missing such a share of the rounds, or more.
func chance(rounds int, share, usual float64) float64 {
	return math.Pow(math.Pow(usual/share, share)*math.Pow((1-usual)/(1-share), 1-share), float64(rounds))
}
