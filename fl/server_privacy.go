package fl

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"sort"
	"strconv"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/stage"
)

// privateState is the part of a checkpoint that only a run with a budget has.
type privateState struct {
	Budget privacy.Budget `json:"budget"`
	// Account is that of a client which was in every sum.
	Account privacy.Account `json:"account"`
	Norm    privacy.Norm    `json:"norm"`
}

// withPrivacy returns c with the noise for its budget, if it has one, and the defaults that go with that.
func (c ServerConfig) withPrivacy() (_ ServerConfig, err error) {
	a, secure := c.Aggregation.(NFSA)
	switch {
	case c.Privacy == nil && a.CorruptClients != nil && c.Charter == nil:
		return c, errors.New("the number of corrupt clients has no effect without a privacy budget or a charter")
	case c.Privacy == nil:
		return c, a.settings().CheckExact()
	case !secure:
		return c, errors.New("a privacy budget needs secure aggregation: each client adds only a share of the noise, and the mask hides the rest")
	}
	corrupt := *cmp.Or(a.CorruptClients, new(1))
	if c.plan = c.Charter.Privacy(); c.plan == nil {
		if c.plan, err = privacy.NewPlan(*c.Privacy, privacy.Study{Rounds: c.Rounds, EvaluateEvery: c.EvaluateEvery, CorruptClients: corrupt}); err != nil {
			return c, err
		}
	}
	if c.EvaluateEvery = c.plan.EvaluateEvery; c.ClientsPerRound > 0 {
		a.MinSurvivors = c.needed(c.ClientsPerRound)
		c.Aggregation = a
	}
	return c, cmp.Or(a.settings().CheckPrivate(), c.plan.CheckCohort(max(c.ClientsPerRound, c.needed(0)), c.needed(0)), c.plan.CheckModel(c.Parameters))
}

// needed returns the least survivors of a cohort, and for 0 the least of any.
func (c ServerConfig) needed(cohort int) int {
	if a, _ := c.Aggregation.(NFSA); c.plan != nil && a.MinSurvivors == 0 {
		return privacy.MinSurvivors(c.places(cohort), c.plan.CorruptClients)
	}
	return c.Aggregation.minSurvivors()
}

// playsOnce reports whether a round that was interrupted is lost, since its clients have spent it.
func (c ServerConfig) playsOnce() bool { return c.Charter != nil || c.plan != nil }

// paysToEvaluate reports whether evaluations are sums within a budget.
func (c ServerConfig) paysToEvaluate() bool { return c.plan != nil && c.Evaluator == nil }

// reviewPrivacy looks at each kind of private sum before anything is spent.
func (r *run) reviewPrivacy() error {
	c := r.config
	if c.plan == nil {
		return nil
	}
	if err := r.reviewSum(false, c.ClientsPerRound); err != nil || !c.paysToEvaluate() {
		return err
	}
	if c.plan.Evaluations() == 0 {
		r.log.Info("nothing is evaluated, since the privacy budget declares no metric")
		return nil
	}
	return r.reviewSum(true, c.EvaluateClients)
}

// reviewSum warns of what will spoil a sum over size clients, or for 0 over all.
func (r *run) reviewSum(evaluate bool, size int) error {
	a, _ := r.config.Aggregation.(NFSA)
	cohort := max(r.config.places(min(cmp.Or(size, maxCohort), r.connected(RoleClient))), r.config.needed(0))
	attempt := stage.Attempt{Model: r.model.Model, Evaluate: evaluate, Clients: cohort, Settings: a.settings(), Privacy: r.config.plan}
	attempt.MinSurvivors = r.config.needed(cohort)
	layout, _, err := attempt.PrivateLayout()
	if err != nil {
		return err
	}
	for _, warning := range layout.Warnings() {
		r.log.Warn(warning)
	}
	return nil
}

// spend books a sum whose tasks go out, or may have.
func (r *run) spend(evaluate bool) {
	if p := r.state.Privacy; p != nil {
		p.Account = p.Account.With(r.config.plan.Charge(evaluate, 1))
	}
}

// notePrivate keeps what a private sum says beside its mean.
func (r *run) notePrivate(t *tally, mean *privacy.Mean) {
	t.report.Metrics = mean.Metrics
	t.report.OmittedMetrics = r.warnOf(t, "these metrics are left out: too few clients have a value for it to stand out from the noise", mean.Omitted, maxOmitted)
	if key := [2]string{mean.Warning}; mean.Warning != "" && !r.warned[key] {
		r.warned[key] = true
		r.log.Warn(mean.Warning, "round", t.task.Round)
	}
	if !t.evaluates() {
		r.state.Privacy.Norm, t.report.Clip, t.report.Noise = mean.Norm, mean.Clip, mean.Deviation
	}
}

// spent returns nil for a run without a budget.
func (r *run) spent() *float64 {
	if r.state.Privacy == nil {
		return nil
	}
	return new(r.state.Privacy.Account.Epsilon(r.config.plan.Delta))
}

// checkPrivacy refuses to resume after a round, unless the saved rounds and the rest keep to the budget together.
func (s runState) checkPrivacy(round int, plan *privacy.Plan) error {
	switch saved := s.Privacy; {
	case saved == nil && plan == nil:
		return nil
	case saved == nil:
		return errors.New("it was started without a privacy budget, and none could cover the rounds that it has played")
	case plan == nil || plan.Unit != saved.Budget.Unit:
		return fmt.Errorf("it was started with %v: give that again", saved.Budget)
	}
	if total := plan.After(round, s.Privacy.Account).Epsilon(plan.Delta); total > plan.Epsilon {
		return fmt.Errorf("it was started with %v, and has spent %.3g. With %d rounds in all it would reach %.3g, beyond the budget of %g: "+
			"keep its budget and rounds%s", s.Privacy.Budget, s.Privacy.Account.Epsilon(plan.Delta), plan.Rounds, total, plan.Epsilon, s.Privacy.suggestBudget(round, plan))
	}
	return nil
}

// suggestBudget names about the least epsilon under which the run could go on after a round, if there is one.
func (s privateState) suggestBudget(round int, plan *privacy.Plan) string {
	epsilon := func(step int) float64 { // 1% more for each
		x, _ := strconv.ParseFloat(fmt.Sprintf("%.3g", plan.Epsilon*math.Pow(1.01, float64(step))), 64)
		return x
	}
	raised := func(step int) (*privacy.Plan, error) {
		b := plan.Budget
		b.Epsilon = epsilon(step)
		return privacy.NewPlan(b, plan.Study)
	}
	settles := func(step int) bool {
		p, err := raised(step)
		return err != nil || p.After(round, s.Account).Epsilon(p.Delta) <= p.Epsilon
	}
	// Look from below. A far larger epsilon may not do, since it rests on the lowest orders of Rényi
	// divergence, at which the accountant may have no bound on the sampled rounds that were played.
	most := 1
	for !settles(most) {
		most *= 2
	}
	least := sort.Search(most, settles)
	if _, err := raised(least); err != nil {
		return ""
	}
	return fmt.Sprintf(", or raise epsilon to %g", epsilon(least))
}
