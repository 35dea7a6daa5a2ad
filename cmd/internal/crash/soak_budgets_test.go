//go:build unix

package crash

import (
	"fmt"
	"math"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/privacy"
)

// An entry is a line of a ledger.
type entry struct{ count, lastRound int }

// A siteBooks is what a site says that it has spent.
type siteBooks struct {
	fits, evaluations entry
	noised            int
	epsilon           float64 // the last that it logged
}

// books are the uploads that the relays saw, beside all that the product says of them.
type books struct {
	plan    *privacy.Plan
	uploads []reply
	sites   map[string]*siteBooks
	history []fl.Report
}

func (s *soak) testBudgets(t *testing.T) {
	last := func(b *books) reply { return b.uploads[len(b.uploads)-1] }
	holds(t, func() books { return s.books(t) }, books.check, map[string]forgery[books]{
		"a second upload for a round": {"twice", func(b *books) {
			b.uploads = append(b.uploads, reply{turn: last(b).turn, name: last(b).name})
		}},
		"an upload after the last round": {"the charter has no", func(b *books) {
			b.uploads = append(b.uploads, reply{turn: turn{round: s.rounds + 1}, name: siteName(0)})
		}},
		"a ledger that forgets":            {"its ledger", func(b *books) { b.sites[siteName(0)].fits.count /= 2 }},
		"a ledger without its noise":       {"its ledger", func(b *books) { b.sites[siteName(0)].noised-- }},
		"a site that reports too little":   {"site-0 reports", func(b *books) { b.sites[siteName(0)].epsilon /= 2 }},
		"a server that reports too little": {"the server reports", func(b *books) { *b.history[s.rounds-1].Epsilon /= 2 }},
		"an epsilon beyond the budget":     {"the server reports", func(b *books) { *b.history[s.rounds-1].Epsilon = soakEpsilon + 0.01 }},
	})
}

var (
	ledgerEntry = regexp.MustCompile(`(?m)^(fit|evaluate)-uploads (\d+) last-round (\d+)`)
	ledgerNoise = regexp.MustCompile(`(?m)^noised-uploads (\d+) `)
)

func (s *soak) books(t *testing.T) books {
	b := books{plan: s.charter.Privacy(), sites: map[string]*siteBooks{}, history: history(t, s.path("run"))}
	b.uploads, _ = s.witness.replies()
	number := func(text string) int {
		n, err := strconv.Atoi(text)
		must(t, err)
		return n
	}
	terms := s.charter.Terms()
	for _, v := range s.services[1:][:soakSites] {
		key, site := terms.Clients[v.name], new(siteBooks)
		ledger := string(read(t, filepath.Join(s.dir, fmt.Sprintf("%s-%x.client.ledger", terms.ID, key[:4]))))
		for _, match := range ledgerEntry.FindAllStringSubmatch(ledger, -1) {
			*site.entry(match[1] == "evaluate") = entry{number(match[2]), number(match[3])}
		}
		for _, match := range ledgerNoise.FindAllStringSubmatch(ledger, -1) {
			site.noised += number(match[1])
		}
		for _, life := range v.lives {
			if spent := life.spending(); len(spent) > 0 {
				site.epsilon = spent[len(spent)-1]
			}
		}
		b.sites[v.name] = site
	}
	return b
}

func (s *siteBooks) entry(evaluate bool) *entry {
	if evaluate {
		return &s.evaluations
	}
	return &s.fits
}

// sent returns the entries that a site's uploads up to a round call for. The same bytes again reveal
// nothing more, and count once.
func (b books) sent(name string, round int) (sent siteBooks, err error) {
	seen := map[turn]reply{}
	for _, u := range b.uploads {
		if u.name != name || u.round > round {
			continue
		}
		if first, again := seen[u.turn]; again && first != u {
			return sent, fmt.Errorf("%s has uploaded twice for %+v", name, u.turn)
		} else if again {
			continue
		}
		if u.round < 1 || u.round > b.plan.Rounds || u.evaluate && u.round%b.plan.EvaluateEvery != 0 && u.round != b.plan.Rounds {
			return sent, fmt.Errorf("%s has uploaded for %+v, and the charter has no such turn", name, u.turn)
		}
		seen[u.turn] = u
		e := sent.entry(u.evaluate)
		*e = entry{e.count + 1, max(e.lastRound, u.round)}
	}
	return sent, nil
}

// cost returns the epsilon of some uploads, without the product's accountant. With no sampling, each has the
// Rényi divergence order/2z². Proposition 12 of Canonne, Kamath and Steinke converts their sum, here at the best
// of all orders, which no accountant with a list of them can undercut.
func (b books) cost(sent siteBooks) float64 {
	divergence := func(e entry, z float64) float64 { return float64(e.count) / (2 * z * z) }
	rho := divergence(sent.fits, b.plan.Multiplier) + divergence(sent.evaluations, b.plan.EvaluationMultiplier)
	at := func(order float64) float64 {
		return order*rho + math.Log1p(-1/order) - math.Log(b.plan.Delta*order)/(order-1)
	}
	low, high := 1.0, 1024.0
	for range 100 {
		if third := (high - low) / 3; at(low+third) < at(high-third) {
			high -= third
		} else {
			low += third
		}
	}
	return at(high) - 1e-6
}

func (b books) check() (string, error) {
	var costs []float64
	var counts []int
	for name, site := range b.sites {
		sent, err := b.sent(name, math.MaxInt)
		if err != nil {
			return "", err
		}
		covers := func(ledger, sent entry) bool {
			return sent.count <= ledger.count && sent.lastRound <= ledger.lastRound && ledger.count <= ledger.lastRound && ledger.lastRound <= b.plan.Rounds
		}
		if !covers(site.fits, sent.fits) || !covers(site.evaluations, sent.evaluations) || site.noised != site.fits.count+site.evaluations.count {
			return "", fmt.Errorf("%s has sent %+v, and its ledger has %+v", name, sent, *site)
		}
		if cost := b.cost(sent); !(cost <= site.epsilon && site.epsilon <= soakEpsilon) {
			return "", fmt.Errorf("%s reports epsilon %g, its uploads cost %g, and the budget is %d", name, site.epsilon, cost, soakEpsilon)
		}
		costs, counts = append(costs, b.cost(sent)), append(counts, sent.fits.count+sent.evaluations.count)
	}
	for _, r := range b.history {
		for name := range b.sites {
			sent, _ := b.sent(name, r.Round) // it has passed above
			if cost := b.cost(sent); !(cost <= *r.Epsilon && *r.Epsilon <= soakEpsilon) {
				return "", fmt.Errorf("after round %d the server reports epsilon %g, the uploads of %s cost %g, and the budget is %d", r.Round, *r.Epsilon, name, cost, soakEpsilon)
			}
		}
	}
	return fmt.Sprintf("a site sent %d to %d uploads, which cost epsilon %.2f to %.2f; the server reports %.2f of %d",
		slices.Min(counts), slices.Max(counts), slices.Min(costs), slices.Max(costs), *b.history[len(b.history)-1].Epsilon, soakEpsilon), nil
}
