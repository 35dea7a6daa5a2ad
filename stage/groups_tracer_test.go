package stage

import (
	"bytes"
	"encoding/json"
	"flag"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
)

var trials = flag.Int("trials", 100, "runs of the tracer against each strategy")

// A plot is what the attackers, and a member on their side, make of a deal. They know all of it.
// It returns the verdict of a group, which holds an attacker if it is exposed.
type plot func(deal int, group []string, exposed bool, random *rand.Rand) Verdict

const victim = "c00" // the first rank is the easiest to name

func always(_ int, _ []string, exposed bool, _ *rand.Rand) Verdict {
	return map[bool]Verdict{true: GroupFailed, false: GroupPassed}[exposed]
}

var plots = map[string]plot{
	"always fail": always,
	"fail at random": func(_ int, _ []string, exposed bool, random *rand.Rand) Verdict {
		return always(0, nil, exposed && random.IntN(3) > 0, nil)
	},
	"fail only with the victim": func(_ int, group []string, exposed bool, _ *rand.Rand) Verdict {
		return always(0, nil, exposed && slices.Contains(group, victim), nil)
	},
	"and void all other groups": func(_ int, group []string, exposed bool, _ *rand.Rand) Verdict {
		if exposed && slices.Contains(group, victim) {
			return GroupFailed
		}
		return map[bool]Verdict{true: GroupShort, false: GroupUnanswered}[exposed]
	},
}

// play deals a cohort whose last two are attackers, and with churn leaves some others out.
func (p plot) play(n int, cohort []string, groups int, churn bool, random *rand.Rand) (outcomes []Outcome) {
	attackers := cohort[len(cohort)-2:]
	present := slices.DeleteFunc(slices.Clone(cohort), func(name string) bool { return churn && name != victim && name < attackers[0] && random.IntN(5) == 0 })
	for _, group := range dealWith(random, present, min(groups, len(present)/3)) {
		exposed := slices.Contains(group, attackers[0]) || slices.Contains(group, attackers[1])
		outcomes = append(outcomes, Outcome{Clients: group, Survivors: group, Verdict: p(n, group, exposed, random)})
	}
	return outcomes
}

// A chance of 1 in 1,000 takes too many runs to see, so this also tests the same inequality at 1 in 10.
// The allowance is four standard deviations. Attackers stay even when they are named.
func TestNoPlotFramesAClient(t *testing.T) {
	const deals, level = 30, 10
	cohort := cohortOf(12)
	for name, p := range plots {
		random, framed, reached := rand.New(rand.NewPCG(1, 2)), 0, 0
		for trial := range *trials {
			var tracer Tracer
			highest := 0.0
			for n := range deals {
				tracer.Record(n+1, trial%4 < 2 && n%2 == 1, p.play(n, cohort, 4, trial%2 == 1, random), 2)
				s := tracer.Clients[victim]
				highest = max(highest, s.mean())
			}
			if highest >= level {
				reached++
			}
			if slices.ContainsFunc(cohort[:10], tracer.IsNamed) {
				framed++
			}
		}
		t.Logf("%s: of %d runs, %d named an innocent client, and in %d the victim's evidence reached %d", name, *trials, framed, reached, level)
		if mean := float64(*trials) / level; framed > *trials/1000 || float64(reached) > mean+4*math.Sqrt(mean) {
			t.Errorf("%s: %d runs named an innocent client, and %d reached the level", name, framed, reached)
		}
	}
}

// To skip the deals that had no verdict, in place of counting them as passes, would let a member frame a client.
func TestVoidedPassesWouldFrameAClient(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var sound, skipping Tracer
	for n := range 100 {
		outcomes := plots["and void all other groups"].play(n, cohortOf(12), 4, false, random)
		sound.Record(n+1, false, outcomes, 2)
		if slices.ContainsFunc(outcomes, func(o Outcome) bool { return o.Verdict == GroupFailed }) {
			skipping.Record(n+1, false, outcomes, 2)
		}
	}
	if !skipping.IsNamed(victim) || sound.IsNamed(victim) {
		t.Errorf("named by skipping: %v, and by the tracer: %v", skipping.Named(), sound.Named())
	}
}

// The rule names whoever alone was in every group that failed.
func TestTwoAttackersDefeatAnIntersection(t *testing.T) {
	blames := func(p plot, seed uint64) []string {
		random, suspects := rand.New(rand.NewPCG(seed, 0)), cohortOf(12)
		for n := 0; n < 100 && len(suspects) > 1; n++ {
			for _, o := range p.play(n, cohortOf(12), 4, false, random) {
				if o.Verdict == GroupFailed {
					suspects = slices.DeleteFunc(suspects, func(name string) bool { return !slices.Contains(o.Clients, name) })
				}
			}
		}
		return suspects
	}
	for seed := range uint64(10) {
		if blamed := blames(plots["fail only with the victim"], seed); !slices.Equal(blamed, []string{victim}) {
			t.Errorf("seed %d: it blames %v, and not the victim", seed, blamed)
		}
		if blamed := blames(always, seed); len(blamed) > 1 {
			t.Errorf("seed %d: it still suspects %v", seed, blamed)
		}
	}
}

func TestAttackersAreNamedInTime(t *testing.T) {
	after := func(quiet int) plot {
		return func(n int, _ []string, exposed bool, _ *rand.Rand) Verdict {
			return always(0, nil, exposed && n >= quiet, nil)
		}
	}
	for name, c := range map[string]struct {
		plot     plot
		evaluate bool // every second deal
		deals    int
	}{
		"in training and evaluation": {always, true, 14},
		"without evaluations":        {always, false, 13},
		"after 100 quiet deals":      {after(100), false, 121},
		"in training alone": {func(n int, _ []string, exposed bool, _ *rand.Rand) Verdict {
			return always(0, nil, exposed && n%2 == 0, nil)
		}, true, 2 * 13},
	} {
		random := rand.New(rand.NewPCG(3, 4))
		var tracer Tracer
		var named []string
		for n := range c.deals {
			named = append(named, tracer.Record(n+1, c.evaluate && n%2 == 1, c.plot.play(n, cohortOf(12), 4, false, random), 0)...)
		}
		if !slices.Equal(named, []string{"c10", "c11"}) {
			t.Errorf("%s: named %v in %d deals", name, named, c.deals)
		}
	}
}

func TestMoreFailuresThanAttackersAreWeakEvidence(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	var tracer Tracer
	for n := range 15 {
		tracer.Record(n+1, false, plot(func(int, []string, bool, *rand.Rand) Verdict { return GroupFailed }).play(n, cohortOf(12), 4, false, random), 1)
	}
	if len(tracer.Named()) > 0 {
		t.Errorf("named %v", tracer.Named())
	}
}

func TestExposureIsExact(t *testing.T) {
	for _, c := range []struct {
		cohort, size, attackers int
		want                    float64
	}{{12, 3, 1, 2.0 / 11}, {12, 3, 2, 1 - 36.0/55}, {11, 4, 2, 1 - 56.0/120}, {3, 3, 1, 1}, {6, 3, 5, 1}} {
		if got := exposure(c.cohort, c.size, c.attackers); math.Abs(got-c.want) > 1e-12 {
			t.Errorf("%+v: %v", c, got)
		}
	}
}

func TestTracerState(t *testing.T) {
	saved := bytes.TrimSpace(must(os.ReadFile("testdata/tracer-v1.json")))
	var tracer Tracer
	must(0, json.Unmarshal(saved, &tracer))
	if again := must(json.Marshal(tracer)); !bytes.Equal(again, saved) || !slices.Equal(tracer.Named(), []string{"b"}) {
		t.Errorf("%s, named %v", again, tracer.Named())
	}
	if tracer.Readmit("a") || !tracer.Readmit("b") || tracer.Clients["b"] != (Suspect{Rank: 1, Deals: [streams]int{7, 6, 13}}) {
		t.Errorf("after readmitting: %+v", tracer)
	}
}
