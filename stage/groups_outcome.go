package stage

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
)

// A Verdict says what became of one group's sum.
type Verdict string

// The verdicts. Only the last is evidence against a client.
const (
	GroupPassed     Verdict = "passed"
	GroupShort      Verdict = "short"      // it had too few survivors, and was not unmasked
	GroupUnanswered Verdict = "unanswered" // too few answers, or a failure that one wrong answer can explain
	GroupFailed     Verdict = "failed"     // it failed its checks, through an upload of one of its survivors
)

// An Outcome is one group's part in an attempt.
type Outcome struct {
	Clients   []string // those who were dealt into it, in order
	Survivors []string // those of them whose upload is in its sum
	Label     secagg.Label
	Verdict   Verdict
	Err       error // why it has not passed
	// Mean is set if it has passed. Its Weight is the number of survivors. Any one of them can have
	// chosen the rest, though no value is NaN or infinite that was not so before.
	Mean quantize.Mean
}

// A GroupResult is the outcome of an attempt in groups. Its Result is over those that have passed, as
// [quantize.Layout.MergeGroups] gives it.
type GroupResult struct {
	Result
	Groups []Outcome
}

// Finish unmasks each group's sum. It fails if none has passed, and even then returns the Groups.
// While one is [GroupUnanswered], it may be worth calling again with more answers.
func (g *Groups) Finish() (GroupResult, error) {
	g.adding.Lock()
	defer g.adding.Unlock()
	var result GroupResult
	var means []quantize.GroupMean
	for _, each := range g.groups {
		o := Outcome{Clients: slices.Clone(each.clients), Label: each.sum.base().Label()}
		for _, name := range each.clients {
			if _, sent := g.sent.Load(name); sent {
				o.Survivors = append(o.Survivors, name)
			}
		}
		mean, wrong, err := each.unmask()
		if o.Verdict, o.Err = each.judge(len(o.Survivors), each.sum.base().sum.Disputed(), err); o.Err == nil {
			o.Mean, means = mean.Mean, append(means, mean)
		}
		for _, key := range wrong {
			if !slices.Contains(result.Wrong, key) {
				result.Wrong = append(result.Wrong, key)
			}
		}
		result.Groups = append(result.Groups, o)
	}
	if len(means) == 0 {
		return result, fmt.Errorf("no group has a sum, the first because %w", result.Groups[0].Err)
	}
	first := g.groups[0].sum.base()
	var err error
	if result.Mean, err = first.layout.MergeGroups(means); first.kept != nil {
		result.Ranges = first.kept
	}
	return result, err
}

// CheckQuorum refuses the outcomes of an attempt as too few for a robust strategy. groups is the number
// that the run asks for, and named that of the clients which it has named.
//
// Dropouts, or a member's crafted answers, could otherwise leave only an attacker's group. So most
// must have passed, and three at least. A failed group or a named client is one attacker fewer to outvote.
func CheckQuorum(outcomes []Outcome, groups, named int) error {
	passed, expected := 0, groups-named
	for _, o := range outcomes {
		switch o.Verdict {
		case GroupPassed:
			passed++
		case GroupFailed:
			expected--
		}
	}
	if needed := max(expected/2+1, min(expected, 3)); passed < needed {
		return fmt.Errorf("only %d of %d groups have passed, and a robust strategy needs %d to outvote a bad one: where clients drop out, make the groups larger than the least survivors",
			passed, groups, needed)
	}
	return nil
}

func (g *group) unmask() (mean quantize.GroupMean, wrong []secagg.PublicKey, err error) {
	s := g.sum.base()
	sum, wrong, err := s.sum.Sum()
	if err == nil {
		mean, err = s.layout.DecodeGroup(sum, &s.names)
	}
	return mean, wrong, err
}

// judge blames a group's clients only for a failure that no single member can have caused. Members
// see the survivors, so one could otherwise fail the groups of a client until that client is named.
// Two spare answers correct any wrong one. One spare does too, unless the sum is disputed.
func (g *group) judge(survivors int, disputed bool, err error) (Verdict, error) {
	c := g.config()
	spare := g.answers - c.Threshold
	switch {
	case err == nil:
		return GroupPassed, nil
	case survivors < c.MinSurvivors:
		return GroupShort, fmt.Errorf("only %d of its %d clients survived, and a sum needs %d", survivors, len(g.clients), c.MinSurvivors)
	case spare < 0:
		err = fmt.Errorf("only %d of %d decryptors answered for it, and the threshold is %d", g.answers, c.Decryptors, c.Threshold)
		if g.refusal != nil {
			err = fmt.Errorf("%w (%w)", err, g.refusal)
		}
		return GroupUnanswered, err
	case spare == 0 || spare == 1 && disputed:
		return GroupUnanswered, errors.New("its sum failed the checks, with too few spare answers to tell a bad upload from a wrong answer")
	case errors.Is(err, secagg.ErrCorrupt):
		return GroupFailed, errors.New("its sum failed the checks: one of its uploads is not a masked update")
	}
	return GroupFailed, err
}
