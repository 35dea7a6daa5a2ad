package main

import (
	"cmp"

	"github.com/nfsa-fl/nfsa/stage"
)

// Who sits on the committee, for hosts that carry the messages. Strikes travel with each call.
func init() {
	register("committee.plan", planCommittee)
	register("committee.rank", rankNodes)
	register("committee.record", recordAnswers)
}

type committeePlan struct {
	Settings   attemptSettings `json:"settings"`
	Decryptors int             `json:"decryptors"`
}

// planCommittee fills in the defaults, and reports settings that no cohort could satisfy.
func planCommittee(p committeePlan) (committeePlan, error) {
	p.Decryptors = cmp.Or(p.Decryptors, stage.DefaultDecryptors)
	p.Settings.Threshold = cmp.Or(p.Settings.Threshold, stage.Threshold(p.Decryptors, 1))
	return p, p.Settings.stage().CheckFor(p.Decryptors, 0)
}

type rankNodesIn struct {
	Strikes stage.Strikes `json:"strikes"`
	Nodes   []string      `json:"nodes"`
}

type rankNodesOut struct {
	Nodes []string `json:"nodes"`
}

func rankNodes(in rankNodesIn) (rankNodesOut, error) {
	return rankNodesOut{in.Strikes.Rank(in.Nodes)}, nil
}

type recordAnswersIn struct {
	Strikes  stage.Strikes `json:"strikes"`
	Answered []string      `json:"answered"`
	Failed   []string      `json:"failed"`
}

type recordAnswersOut struct {
	Strikes stage.Strikes `json:"strikes"`
}

func recordAnswers(in recordAnswersIn) (recordAnswersOut, error) {
	in.Strikes.Record(in.Answered, in.Failed)
	return recordAnswersOut{in.Strikes}, nil
}
