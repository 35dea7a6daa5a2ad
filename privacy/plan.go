package privacy

import (
	"cmp"
	"fmt"
	"math"
	"sort"
	"strconv"
)

const (
	maxRounds  = math.MaxInt32
	maxClients = math.MaxUint16

	// evaluationShare is the part of a budget, in Rényi divergence, that all evaluations take together.
	evaluationShare = 0.1
	// nearlyAll of a budget is as good as all of it, since multipliers have only four digits.
	nearlyAll = 0.99
)

// A Study is what a budget is spread over.
type Study struct {
	// Rounds counts failed ones too.
	Rounds int `json:"rounds"`
	// EvaluateEvery is the number of rounds between evaluations. The last round always has one. The
	// default gives about ten.
	EvaluateEvery int `json:"evaluate_every"`
	// CorruptClients is the number of clients whose share of the noise the server may know.
	CorruptClients int `json:"corrupt_clients"`
}

// Noise holds the multipliers of a plan: see [Charge].
type Noise struct {
	Multiplier float64 `json:"multiplier" toml:"multiplier"`
	// EvaluationMultiplier is 0 if the budget has no metrics.
	EvaluationMultiplier float64 `json:"evaluation_multiplier,omitempty" toml:"evaluation-multiplier,omitzero"`
}

// A Plan is a budget with the noise that keeps to it, even for a client that is in every sum.
type Plan struct {
	Budget
	Study
	Noise
}

// NewPlan finds the least noise, to four digits, with which a study keeps to a budget.
func NewPlan(b Budget, s Study) (*Plan, error) { return PlanWith(b, s, Noise{}) }

// PlanWith is [NewPlan], but keeps noise that was found before if it still spends nearly all of
// the budget. That is quicker, and gives the same plan on every machine and in every release.
func PlanWith(b Budget, s Study, n Noise) (*Plan, error) { return newPlan(nil, b, s, n) }

// PlanRest is [NewPlan] for what is left of a budget after spent.
func PlanRest(spent Account, b Budget, s Study) (*Plan, error) { return newPlan(spent, b, s, Noise{}) }

func newPlan(spent Account, b Budget, s Study, n Noise) (*Plan, error) {
	s.EvaluateEvery = cmp.Or(s.EvaluateEvery, max(1, s.Rounds/10))
	p := &Plan{b.WithDefaults(), s, n}
	if err := cmp.Or(b.Check(), s.check()); err != nil {
		return nil, err
	}
	if err := p.checkRest(spent); err != nil {
		return nil, err
	}
	if p.checkNoise() == nil && within(p.Account().Epsilon(p.Delta), nearlyAll*p.Epsilon, p.Epsilon) {
		return p, nil
	}
	p.Noise = Noise{}
	if n := p.Evaluations(); n > 0 {
		whole := p.least(func(z float64) Account { return spent.With(Charge{p.Unit, z, 1, 1}) })
		p.EvaluationMultiplier = multiplier(stepOf(whole * math.Sqrt(float64(n)/evaluationShare)))
	}
	p.Multiplier = p.least(func(z float64) Account {
		return spent.With(Charge{p.Unit, z, p.rate(), p.Rounds}).With(p.Charge(true, p.Evaluations()))
	})
	if p.checkNoise() != nil {
		return nil, fmt.Errorf("no noise keeps %d rounds within epsilon %g at delta %g: raise either, or use fewer rounds", p.Rounds, p.Epsilon, p.Delta)
	}
	return p, nil
}

func (p *Plan) checkRest(spent Account) error {
	for _, c := range spent {
		if !c.valid() || c.Unit != p.Unit {
			return fmt.Errorf("earlier sums protected each %s, and cannot be counted in a budget for each %s", c.Unit, p.Unit)
		}
	}
	if epsilon := spent.Epsilon(p.Delta); len(spent) > 0 && epsilon >= nearlyAll*p.Epsilon {
		return fmt.Errorf("the privacy budget is spent: earlier sums have taken epsilon %.3g, and the budget has %g for all of them", epsilon, p.Epsilon)
	}
	return nil
}

func (s Study) check() error {
	switch {
	case s.Rounds < 1 || s.Rounds > maxRounds:
		return fmt.Errorf("a privacy budget is spread over 1 to %d rounds, not %d", maxRounds, s.Rounds)
	case s.EvaluateEvery < 1:
		return fmt.Errorf("the number of rounds between evaluations is %d: use 1 or more", s.EvaluateEvery)
	case s.CorruptClients < 0 || s.CorruptClients >= maxClients:
		return fmt.Errorf("the number of corrupt clients is %d: use 0 or more, and fewer than a sum has survivors", s.CorruptClients)
	}
	return nil
}

func (p *Plan) checkNoise() error {
	if !p.Charge(false, 1).valid() || len(p.Metrics) > 0 && !p.Charge(true, 1).valid() || len(p.Metrics) == 0 && p.EvaluationMultiplier != 0 {
		return fmt.Errorf("the noise multipliers %g and %g do not suit the budget: make the plan with NewPlan", p.Multiplier, p.EvaluationMultiplier)
	}
	return nil
}

// Multipliers have four digits, and are numbered in order from minMultiplier.
const stepsPerDecade = 9000

func multiplier(step int) float64 {
	z, _ := strconv.ParseFloat(fmt.Sprintf("%de%d", 1000+step%stepsPerDecade, step/stepsPerDecade-5), 64)
	return z
}

// stepOf returns the number of the first multiplier from z on, or of one beyond maxMultiplier.
func stepOf(z float64) int {
	return sort.Search(9*stepsPerDecade+1, func(step int) bool { return multiplier(step) >= z })
}

// least returns the least multiplier whose account keeps to the budget, or one beyond maxMultiplier.
func (p *Plan) least(account func(multiplier float64) Account) float64 {
	return multiplier(sort.Search(stepOf(math.Inf(1)), func(step int) bool { return account(multiplier(step)).Epsilon(p.Delta) <= p.Epsilon }))
}

// Clone returns a copy of p.
func (p *Plan) Clone() *Plan { return &Plan{p.WithDefaults(), p.Study, p.Noise} }

func (p *Plan) rate() float64 { return cmp.Or(p.SampleRate, 1) }

// Evaluates reports whether the budget pays for an evaluation in a round.
func (p *Plan) Evaluates(round int) bool {
	return len(p.Metrics) > 0 && (round == p.Rounds || round%max(p.EvaluateEvery, 1) == 0)
}

// Evaluations counts those that the budget pays for.
func (p *Plan) Evaluations() int {
	if len(p.Metrics) == 0 {
		return 0
	}
	return (p.Rounds-1)/max(p.EvaluateEvery, 1) + 1
}

// Charge returns what so many uploads cost, of training or of evaluation.
func (p *Plan) Charge(evaluate bool, uploads int) Charge {
	if evaluate {
		return Charge{p.Unit, p.EvaluationMultiplier, 1, uploads}
	}
	return Charge{p.Unit, p.Multiplier, p.rate(), uploads}
}

// Account returns that of a site which takes part in everything.
func (p *Plan) Account() Account { return p.After(0, nil) }

// After returns what an account comes to, if its site takes part in everything after a round.
func (p *Plan) After(round int, a Account) Account {
	if round >= p.Rounds {
		return a
	}
	return a.With(p.Charge(false, p.Rounds-round)).With(p.Charge(true, max(0, p.Evaluations()-round/max(p.EvaluateEvery, 1))))
}

// Cap returns what holds a site to the budget.
func (p *Plan) Cap() Cap { return Cap{p.Epsilon, p.Delta, p.Unit} }

// ReplacementEpsilon returns, for the unit [Client], the epsilon between any two sets of one client's
// data. They may move a sum twice as far apart as one of them and none. By example it is 0.
func (p *Plan) ReplacementEpsilon() float64 {
	if p.Unit != Client {
		return 0
	}
	account := p.Account()
	for i := range account {
		account[i].Multiplier /= 2
	}
	return account.Epsilon(p.Delta)
}

// MinSurvivors returns the default for a cohort: nine in ten of it, since each client's share of
// the noise is sized for the fewest. It is at least 3, and leaves two honest clients.
func MinSurvivors(cohort, corruptClients int) int { return max((9*cohort+9)/10, 3, corruptClients+2) }
