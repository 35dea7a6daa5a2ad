package main

import (
	"fmt"

	"github.com/nfsa-fl/nfsa/privacy"
)

// A server's privacy budget, for hosts that carry the messages. The plan and the account travel
// with each call.
func init() {
	register("budget.check", checkBudget)
	register("budget.plan", planBudget)
	register("budget.survivors", leastSurvivors)
	register("budget.review", reviewSum)
	register("budget.evaluates", paysToEvaluate)
	register("budget.skip", skipRounds)
	register("budget.spend", spendBudget)
}

type checkBudgetIn struct {
	Budget privacy.Budget `json:"budget"`
}

func checkBudget(in checkBudgetIn) (struct{}, error) { return struct{}{}, in.Budget.Check() }

type planBudgetIn struct {
	checkBudgetIn
	Study privacy.Study   `json:"study"`
	Spent privacy.Account `json:"spent"` // by the run's earlier sums
}

type planRef struct {
	Plan *privacy.Plan `json:"plan"`
}

type planOut struct {
	planRef
	Words     string `json:"words"`
	Guarantee string `json:"guarantee"`
}

func describePlan(p *privacy.Plan) planOut {
	return planOut{planRef{p}, p.String(), p.Guarantee()}
}

func planBudget(in planBudgetIn) (planOut, error) {
	plan, err := privacy.PlanRest(in.Spent, in.Budget, in.Study)
	if err != nil {
		return planOut{}, err
	}
	return describePlan(plan), nil
}

type leastSurvivorsIn struct {
	Cohort         int `json:"cohort"`
	CorruptClients int `json:"corrupt_clients"`
}

type leastSurvivorsOut struct {
	Least int `json:"least"`
}

func leastSurvivors(in leastSurvivorsIn) (leastSurvivorsOut, error) {
	return leastSurvivorsOut{privacy.MinSurvivors(in.Cohort, in.CorruptClients)}, nil
}

type reviewSumOut struct {
	Warnings []string `json:"warnings"`
}

// reviewSum looks at a sum before anything is spent on it.
func reviewSum(in beginAttemptIn) (reviewSumOut, error) {
	layout, _, err := in.attempt().PrivateLayout()
	if err != nil {
		return reviewSumOut{}, err
	}
	return reviewSumOut{layout.Warnings()}, nil
}

type planRoundIn struct {
	planRef
	Round int `json:"round"`
}

type paysToEvaluateOut struct {
	Evaluates bool `json:"evaluates"`
}

func paysToEvaluate(in planRoundIn) (paysToEvaluateOut, error) {
	return paysToEvaluateOut{in.Round >= 1 && in.Round <= in.Plan.Rounds && in.Plan.Evaluates(in.Round)}, nil
}

// spentOut is the account of a client that was in every sum.
type spentOut struct {
	Account privacy.Account `json:"account"`
	Epsilon float64         `json:"epsilon"`
}

// skipRounds returns the most that earlier runs can have spent, up to and with a round.
func skipRounds(in planRoundIn) (spentOut, error) {
	p, rounds := in.Plan, min(in.Round, in.Plan.Rounds)
	uploads := p.Account().Uploads() - p.After(rounds, nil).Uploads()
	account := privacy.Account{}.With(p.Charge(false, rounds)).With(p.Charge(true, uploads-rounds))
	return spentOut{account, account.Epsilon(p.Delta)}, nil
}

type spendBudgetIn struct {
	planRoundIn
	Evaluate bool            `json:"evaluate"`
	Account  privacy.Account `json:"account"`
}

// spendBudget books a sum whose tasks are about to go out, or refuses one that the plan lacks.
func spendBudget(in spendBudgetIn) (spentOut, error) {
	p := in.Plan
	account := in.Account.With(p.Charge(in.Evaluate, 1))
	epsilon := account.Epsilon(p.Delta)
	if in.Round > p.Rounds || epsilon > p.Epsilon {
		return spentOut{}, fmt.Errorf("the privacy budget is spent: epsilon %g pays for %d sums of training and %d of evaluation, failed ones included, "+
			"and round %d asks for another. Count every one of them in num_rounds", p.Epsilon, p.Rounds, p.Evaluations(), in.Round)
	}
	return spentOut{account, epsilon}, nil
}
