//go:build unix

package crash

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"slices"
	"testing"

	"gonum.org/v1/gonum/floats"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A chain is what the sites and the relays have seen of the models, beside the server's history.
// Values are in units of one site's change.
type chain struct {
	rounds int
	// given has for each round the model of each site that trained in it. The saved model follows as one more round.
	given            map[int][][]float64
	survivors        map[int][]int // the sites whose receipts the committee was shown
	uploads, answers []reply
	deaths           []death
	history          []fl.Report
	tolerance        float64
}

func (s *soak) testModels(t *testing.T) {
	seen := s.chain(t)
	good := func(c *chain, from int) int {
		return from + 1 + slices.IndexFunc(c.history[from:], func(r fl.Report) bool { return r.Status == fl.RoundOK })
	}
	// shift forges the sum of an early round, and so every model after it.
	shift := func(by func(c *chain, round int) []float64) forgery[chain] {
		return forgery[chain]{"is off by", func(c *chain) {
			round := good(c, 1)
			change := by(c, round)
			for later := round + 1; later <= c.rounds+1; later++ {
				for i, model := range c.given[later] {
					c.given[later][i] = floats.AddTo(make([]float64, soakValues), model, change)
				}
			}
		}}
	}
	first := func(c *chain, round int) []float64 { return signs(c.survivors[round][0], round) }
	negated := func(x []float64) []float64 { return floats.ScaleTo(x, -1, x) }

	holds(t, seen.clone, chain.check, map[string]forgery[chain]{
		"a lost update":    shift(func(c *chain, round int) []float64 { return negated(first(c, round)) }),
		"a doubled update": shift(first),
		"a stale update": shift(func(c *chain, round int) []float64 {
			old := signs(c.survivors[round][0], round-1)
			return floats.SubTo(old, old, first(c, round))
		}),
		"one garbled value":      shift(func(*chain, int) []float64 { return append(make([]float64, soakValues-1), 2) }),
		"a round applied twice":  shift((*chain).sum),
		"a round that is undone": shift(func(c *chain, round int) []float64 { return negated(c.sum(round)) }),
		"two models in a round": {"different models", func(c *chain) {
			c.given[good(c, 0)][0] = signs(0, 0)
		}},
		"a gap in the history": {"the history", func(c *chain) { c.history = slices.Delete(c.history, 2, 3) }},
		"a failed round that moves the model": {"has changed", func(c *chain) {
			c.history[good(c, 0)-1].Status, c.deaths = fl.RoundFailed, append(c.deaths, death{role: roleServer, round: good(c, 0)})
		}},
		"a round that fails for no reason": {"no kill explains", func(c *chain) { c.history[c.rounds-1].Status, c.deaths = fl.RoundFailed, nil }},
		"an upload that is left out": {"left out", func(c *chain) {
			c.uploads = append(c.uploads, reply{turn: turn{round: c.rounds}, name: siteName(soakSites)})
		}},
	})
}

func (s *soak) chain(t *testing.T) chain {
	c := chain{rounds: s.rounds, given: map[int][][]float64{}, survivors: map[int][]int{}, deaths: s.deaths, history: history(t, s.path("run"))}
	c.tolerance = tolerance(s.charter.Privacy().Multiplier, s.rounds)
	c.uploads, c.answers = s.witness.replies()
	load := func(round int, path string) {
		model, err := tensor.Load(path)
		if errors.Is(err, fs.ErrNotExist) {
			return
		}
		must(t, err)
		values := make([]float64, soakValues)
		model[0].ReadFloats(values, 0)
		floats.Scale(soakSites*siteExamples/float64(gradientSize), values) // the server divides by the declared examples
		if others := c.given[round]; len(others) > 0 && slices.Equal(others[0], values) {
			values = others[0] // to hold it once
		}
		c.given[round] = append(c.given[round], values)
	}
	keys := s.charter.Terms().Clients
	for round := 1; round <= s.rounds; round++ {
		for site := range soakSites {
			load(round, givenModel(s.journal, site, round))
			if key := keys[siteName(site)]; bytes.Contains(s.witness.request(turn{round: round}), key[:]) {
				c.survivors[round] = append(c.survivors[round], site)
			}
		}
	}
	load(s.rounds+1, s.path("run/model.safetensors"))
	return c
}

// clone shares the models' values, which no forgery changes.
func (c chain) clone() chain {
	given := map[int][][]float64{}
	for round, models := range c.given {
		given[round] = slices.Clone(models)
	}
	c.given, c.history, c.deaths, c.uploads = given, slices.Clone(c.history), slices.Clone(c.deaths), slices.Clone(c.uploads)
	return c
}

// tolerance bounds by how much any value of any round's step may miss its survivors' sum. A sound run
// breaks it less often than e^-surprise. A lost or doubled update moves every value by 1, and a stale
// one half of them by 2.
func tolerance(multiplier float64, rounds int) float64 {
	// The least survivors, less one corrupt site, make the whole noise. The metric takes 4% of the squared
	// norm. Rounding may add 1% of noise, and another 1% covers the uploads' own rounding.
	deviation := 1.02 * multiplier * math.Sqrt(soakSites/float64(soakSurvivors-1)/0.96) / gradientSize
	noise := deviation * math.Sqrt(2*(surprise+math.Log(2*soakValues*float64(rounds))))
	// A step of 4 bits carries up to a fourteenth of the largest change in from the last round, and as much on to
	// the next. A 1% covers its scale's 8 bits, and the model's float32.
	return noise + 2*1.01*(soakSites+noise)/14
}

func (c *chain) sum(round int) []float64 {
	sum := make([]float64, soakValues)
	for _, site := range c.survivors[round] {
		floats.Add(sum, signs(site, round))
	}
	return sum
}

func (c chain) check() (string, error) {
	if c.tolerance >= 1 {
		return "", fmt.Errorf("the tolerance of %.3f could hide a whole update", c.tolerance)
	}
	failed, err := c.checkHistory()
	if err != nil {
		return "", err
	}
	// A round that no site saw has no survivors, so each step spans at most one sum.
	model, from, worst := make([]float64, soakValues), 0, 0.0
	for round := 1; round <= c.rounds+1; round++ {
		models := c.given[round]
		if len(models) == 0 {
			continue
		}
		if slices.ContainsFunc(models, func(m []float64) bool { return !slices.Equal(m, models[0]) }) {
			return "", fmt.Errorf("the sites were given different models in round %d", round)
		}
		if from > 0 && c.history[from-1].Status == fl.RoundOK {
			want := c.sum(from)
			floats.Add(want, model)
			off := floats.Distance(models[0], want, math.Inf(1))
			if worst = max(worst, off); !(off <= c.tolerance) || floats.HasNaN(models[0]) {
				return "", fmt.Errorf("the step of round %d is off by %.3f of a site's change, and the tolerance is %.3f", from, off, c.tolerance)
			}
		} else if !slices.Equal(models[0], model) {
			return "", fmt.Errorf("the model has changed before round %d, with no good round since %d", round, from)
		}
		model, from = models[0], round
	}
	if from != c.rounds+1 {
		return "", errors.New("there is no saved model")
	}
	return fmt.Sprintf("%d good rounds, and %d lost to kills; the worst value is off by %.3f of a site's change (tolerance %.3f)",
		c.rounds-failed, failed, worst, c.tolerance), nil
}

// checkHistory wants every round once, with the survivors that the relays saw, and a kill behind each failure.
func (c chain) checkHistory() (failed int, err error) {
	if len(c.history) != c.rounds {
		return 0, fmt.Errorf("the history has %d rounds, want %d", len(c.history), c.rounds)
	}
	unspent := slices.Clone(c.deaths) // a server's death may cost one round
	for i, r := range c.history {
		round := i + 1
		if r.Round != round {
			return 0, fmt.Errorf("the history has round %d in the place of %d", r.Round, round)
		}
		near := func(d death) bool { return d.round == round-1 || d.round == round }
		// The reply of a node that was killed may have passed the relay, and still not have been read.
		steady := func(replies []reply) []string {
			return slices.DeleteFunc(senders(replies, turn{round: round}), func(name string) bool {
				return slices.ContainsFunc(c.deaths, func(d death) bool { return d.name == name && near(d) })
			})
		}
		if r.Status == fl.RoundOK {
			if err := c.checkSurvivors(r, steady(c.uploads)); err != nil {
				return 0, err
			}
			continue
		}
		failed++
		hit := func(role fl.Role) bool {
			return slices.ContainsFunc(c.deaths, func(d death) bool { return d.role == role && near(d) })
		}
		if hit(fl.RoleClient) && len(steady(c.uploads)) < soakSurvivors || hit(fl.RoleDecryptor) && len(steady(c.answers)) < soakThreshold {
			continue
		}
		cause := slices.IndexFunc(unspent, func(d death) bool { return d.role == roleServer && near(d) })
		if cause < 0 {
			return 0, fmt.Errorf("round %d failed, which no kill explains: %s", round, r.Error)
		}
		unspent = slices.Delete(unspent, cause, cause+1)
	}
	return failed, nil
}

func (c chain) checkSurvivors(r fl.Report, steady []string) error {
	survivors, uploaded := c.survivors[r.Round], senders(c.uploads, turn{round: r.Round})
	if r.Clients != len(survivors) || r.Clients < soakSurvivors || len(c.given[r.Round]) < r.Clients {
		return fmt.Errorf("the history has %d survivors in round %d, where %d sites trained and the committee saw %v", r.Clients, r.Round, len(c.given[r.Round]), survivors)
	}
	for _, site := range survivors {
		if !slices.Contains(uploaded, siteName(site)) {
			return fmt.Errorf("round %d counts %s, which sent nothing", r.Round, siteName(site))
		}
		steady = slices.DeleteFunc(steady, func(name string) bool { return name == siteName(site) })
	}
	if len(steady) > 0 {
		return fmt.Errorf("round %d has left out the uploads of %v", r.Round, steady)
	}
	return nil
}
