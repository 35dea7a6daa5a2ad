package charter

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/stage"
)

// cohort returns the most sites that the server plans to train in a round.
func (t Terms) cohort() int { return cmp.Or(t.Plan.ClientsPerRound, len(t.Clients)) }

// planPrivacy fills in what follows from the budget. It returns nil for terms without one.
func (t *Terms) planPrivacy() (*privacy.Plan, error) {
	noise := cmp.Or(t.Noise, new(privacy.Noise))
	if t.Noise = nil; t.Privacy == nil {
		return nil, nil
	}
	if len(t.ClearReplies) > 0 {
		return nil, errors.New("clear-replies would send a site's numbers without noise, which no privacy budget covers: keep one of the two")
	}
	plan, err := privacy.PlanWith(*t.Privacy, privacy.Study{Rounds: t.Rounds, EvaluateEvery: t.Plan.EvaluateEvery, CorruptClients: *t.CorruptClients}, *noise)
	if err := cmp.Or(err, t.settings().CheckPrivate()); err != nil {
		return nil, err
	}
	t.Privacy, t.Noise, t.Plan.EvaluateEvery = new(plan.WithDefaults()), new(plan.Noise), plan.EvaluateEvery
	return plan, nil
}

// Privacy returns a copy of the charter's budget with its noise, or nil if it has none.
func (c *Charter) Privacy() *privacy.Plan {
	if c == nil || c.plan == nil {
		return nil
	}
	return c.plan.Clone()
}

// checkPrivacy holds an offer to the charter's budget, or to its having none.
func (c *Charter) checkPrivacy(o *stage.Offer) error {
	switch layout := o.Private(); {
	case layout == nil && c.plan == nil:
		return nil
	case layout == nil:
		return breach("privacy", "the round has no noise, and the charter has %v", c.plan.Budget)
	case c.plan == nil:
		return breach("privacy", "the round has a privacy budget, and the charter has none")
	case !layout.Plan().Equal(c.plan.Budget):
		return breach("privacy", "the round has %v, and the charter has %v", layout.Plan().Budget, c.plan.Budget)
	case layout.Plan().Study != c.plan.Study || layout.Plan().Noise != c.plan.Noise:
		return breach("noise", "the round has %+v for %+v, and the charter has %+v for %+v", layout.Plan().Noise, layout.Plan().Study, c.plan.Noise, c.plan.Study)
	case o.Evaluate() && !c.plan.Evaluates(o.Number()):
		return breach("plan.evaluate-every", "the budget has no evaluation for round %d", o.Number())
	}
	return nil
}

// afford returns the ledger's account after an upload to a sum, which is nil if it has no noise.
// The account outlasts amendments, so that none can start the budget afresh. It needs l.mu.
func (l *ledger) afford(sum *privacy.Layout) (privacy.Account, error) {
	if sum == nil {
		return l.account, nil
	}
	if m := l.marks[uploads]; m[training].count+m[evaluation].count+m[surveying].count != l.account.Uploads() {
		return nil, breach("privacy", "this site has uploaded without noise earlier in the study, which no budget covers: start a new study under a new charter")
	}
	account, err := sum.Plan().Cap().Spend(l.account, sum)
	if err != nil {
		return nil, breach("privacy", "%v", err)
	}
	return account, nil
}

// Spent returns the epsilon of all uploads in the party's ledger, or 0 if the charter has no budget.
func (p *Party) Spent() float64 {
	if p == nil || p.charter == nil || p.charter.plan == nil {
		return 0
	}
	p.ledger.mu.Lock()
	defer p.ledger.mu.Unlock()
	return p.ledger.account.Epsilon(p.charter.plan.Delta)
}

func (c *Charter) explainPrivacy() []string {
	p, t := c.plan, c.terms
	clip := "a norm that the server adapts"
	if p.Clip != 0 {
		clip = fmt.Sprintf("the norm %g", p.Clip)
	}
	clipped := "A site clips its whole change to " + clip + ", and all sites weigh the same."
	if p.Unit == privacy.Example {
		clipped = fmt.Sprintf("In a round, a site draws each of its examples in secret with the chance %g, and clips each one's gradient to %s. "+
			"The sites are declared to have %d examples together. This protects single records, and not a site's data as a whole.", p.SampleRate, clip, p.Examples)
	}
	metrics := "No metric leaves a site, and sites do not evaluate."
	if len(p.Metrics) > 0 {
		metrics = fmt.Sprintf("Only these metrics leave a site, clamped and with noise, in training and in %s: %s.", count(p.Evaluations(), "evaluation"), assignments(p.Metrics))
	}
	if len(t.SummedReplies) > 0 {
		metrics += " Replies to queries are another matter: see below."
	}
	noise := fmt.Sprintf("Each site adds a share of noise under the mask. Any %d shares make up the whole, which is %g times the most that one %s moves a sum.",
		t.MinSurvivors-p.CorruptClients, p.Multiplier, p.Unit)
	const counted = "A site counts every upload in its ledger, and declines once the budget is spent."
	if !t.Trains() {
		return []string{noise, counted}
	}
	return []string{clipped, noise, metrics, counted}
}
