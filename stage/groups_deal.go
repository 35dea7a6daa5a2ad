package stage

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	mathrand "math/rand/v2"
	"slices"
)

// MaxGroups is the most groups into which a cohort is dealt.
const MaxGroups = 255

// A Grouping describes a run in groups, as far as its [Settings] do not.
type Grouping struct {
	Groups       int
	MaxAttackers int  // 0 for the default
	Cohort       int  // 0 if it is not yet known
	Private      bool // the run has a privacy budget
	Enough       bool // its sums close before the whole cohort has answered
}

// CheckGroups reports why a run with these settings cannot be dealt into groups.
func (s Settings) CheckGroups(g Grouping) error {
	if err := s.checkGrouped(g.Private); err != nil {
		return err
	}
	least := cmp.Or(s.MinSurvivors, DefaultMinSurvivors)
	switch {
	case g.Enough:
		return errors.New("groups cannot close as soon as enough uploads are in, since those would be spread over all groups and leave many short: " +
			"leave out enough, and set a timeout for the round")
	case g.Groups < 2 || g.Groups > MaxGroups:
		return fmt.Errorf("the number of groups is %d: use 2 to %d, or leave it out for one sum", g.Groups, MaxGroups)
	case g.Cohort != 0 && g.Cohort < g.Groups*least:
		return fmt.Errorf("%d groups of at least %d survivors need %d clients a round, and there are %d: use fewer groups, more clients, or a lower min-survivors",
			g.Groups, least, g.Groups*least, g.Cohort)
	case g.MaxAttackers < 0 || g.MaxAttackers > MaxGroups:
		return fmt.Errorf("the most attackers is %d: use 1 to %d, or leave it out for %d", g.MaxAttackers, MaxGroups, DefaultMaxAttackers)
	}
	return nil
}

func (s Settings) checkGrouped(private bool) error {
	switch {
	case private:
		return errors.New("groups cannot have a privacy budget, since the server sees each group's sum, and each would need the whole noise: leave out the groups, or the budget")
	case s.Compact:
		return errors.New("groups cannot be compact, since a client could wrap its group's sum without failing a check, and never be named: leave out compact, and use fewer bits for smaller uploads")
	}
	return nil
}

// deal splits a cohort into as many groups as fit, up to most, whose sizes differ by one at most.
// The first is a largest. Nobody may foresee the deal, or attackers could aim at a client.
func deal(cohort []string, most, least int) ([][]string, error) {
	cohort = slices.Sorted(slices.Values(cohort))
	switch size := len(cohort); {
	case most < 1 || most > MaxGroups:
		return nil, fmt.Errorf("the number of groups is %d: use 2 to %d", most, MaxGroups)
	case size < least:
		return nil, fmt.Errorf("a cohort of %d clients is too small for one group of %d survivors", size, least)
	case len(slices.Compact(cohort)) != size:
		return nil, errors.New("the cohort names a client twice")
	}
	var seed [32]byte
	_, _ = rand.Read(seed[:]) // it never fails
	return dealWith(mathrand.New(mathrand.NewChaCha8(seed)), cohort, min(most, len(cohort)/least)), nil
}

// dealWith shuffles cohort.
func dealWith(random *mathrand.Rand, cohort []string, count int) [][]string {
	random.Shuffle(len(cohort), func(i, j int) { cohort[i], cohort[j] = cohort[j], cohort[i] })
	groups := make([][]string, count)
	for i, name := range cohort {
		groups[i%count] = append(groups[i%count], name)
	}
	for _, group := range groups {
		slices.Sort(group)
	}
	return groups
}
