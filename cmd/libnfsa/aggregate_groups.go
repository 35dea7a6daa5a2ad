package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// What an attempt in groups needs beside the calls of aggregate.go. A client's name is its node id.
func init() {
	register("groups.check", checkGroups)
	register("groups.offer", groupOffer)
	register("groups.add", addGroupUpload)
	register("groups.outcomes", groupOutcomes)
	register("groups.quorum", checkQuorum)
	register("groups.mean", groupMean)
	register("groups.trace", traceGroups)
}

type checkGroupsIn struct {
	Settings     attemptSettings `json:"settings"`
	Groups       int             `json:"groups"`
	Private      bool            `json:"private"`
	Enough       bool            `json:"enough"`
	MaxAttackers int             `json:"max_attackers"`
}

type checkGroupsOut struct {
	MaxAttackers int `json:"max_attackers"`
}

func checkGroups(in checkGroupsIn) (checkGroupsOut, error) {
	err := in.Settings.stage().CheckGroups(stage.Grouping{Groups: in.Groups, MaxAttackers: in.MaxAttackers, Private: in.Private, Enough: in.Enough})
	return checkGroupsOut{cmp.Or(in.MaxAttackers, stage.DefaultMaxAttackers)}, err
}

// groupSums is a [stage.Groups] as a summer. One thread drives it.
type groupSums struct {
	*stage.Groups
	sender   func(upload []byte) (secagg.PublicKey, error)
	names    prefix
	outcomes []stage.Outcome // of the last Finish
}

func (*groupSums) Add([]byte) error {
	return errors.New("an upload to a group needs its client's name")
}

func (g *groupSums) Finish() (stage.Result, error) {
	r, err := g.Groups.Finish()
	g.outcomes = r.Groups
	// The host drops a whole list of metrics for one omitted item, and any client can make a name up.
	omitting, passed := map[string]int{}, 0
	for _, o := range r.Groups {
		if o.Verdict == stage.GroupPassed {
			passed++
		}
		for _, name := range o.Mean.OmittedMetrics {
			omitting[name]++
		}
	}
	r.OmittedMetrics = slices.DeleteFunc(r.OmittedMetrics, func(name string) bool { return 2*omitting[name] <= passed })
	return g.names.cutResult(r.Result), err
}

// judged returns the outcomes, even of an attempt that was given up before the committee was asked.
func (in attemptIn) judged() (*groupSums, error) {
	g, err := lookup[*groupSums](in.Attempt)
	if err == nil && g.outcomes == nil {
		_, _ = g.Finish() // the outcomes say why it fails
	}
	return g, err
}

type groupClientIn struct {
	attemptIn
	Client string `json:"client"`
}

type groupOfferOut struct {
	Offer []byte `json:"offer"`
}

func groupOffer(in groupClientIn) (groupOfferOut, error) {
	g, err := lookup[*groupSums](in.Attempt)
	if err != nil {
		return groupOfferOut{}, err
	}
	return groupOfferOut{slices.Clone(g.Offer(in.Client))}, nil
}

type addGroupUploadIn struct {
	groupClientIn
	Upload []byte `json:"upload"`
}

func addGroupUpload(in addGroupUploadIn) (struct{}, error) {
	g, err := lookup[*groupSums](in.Attempt)
	if err != nil {
		return struct{}{}, err
	}
	key, err := g.sender(in.Upload)
	if err != nil {
		return struct{}{}, err
	}
	return struct{}{}, g.Groups.Add(in.Client, key, in.Upload)
}

type groupOutcome struct {
	Clients   []string      `json:"clients"`
	Survivors []string      `json:"survivors"`
	Verdict   stage.Verdict `json:"verdict"`
	Reason    string        `json:"reason"`
}

type groupOutcomesOut struct {
	Groups []groupOutcome `json:"groups"`
}

func groupOutcomes(in attemptIn) (out groupOutcomesOut, err error) {
	g, err := in.judged()
	if err != nil {
		return out, err
	}
	for _, o := range g.outcomes {
		each := groupOutcome{Clients: o.Clients, Survivors: o.Survivors, Verdict: o.Verdict}
		if o.Err != nil {
			each.Reason = o.Err.Error()
		}
		out.Groups = append(out.Groups, each)
	}
	return out, nil
}

type checkQuorumIn struct {
	attemptIn
	Groups int `json:"groups"`
	Named  int `json:"named"`
}

func checkQuorum(in checkQuorumIn) (struct{}, error) {
	g, err := in.judged()
	if err != nil {
		return struct{}{}, err
	}
	return struct{}{}, stage.CheckQuorum(g.outcomes, in.Groups, in.Named)
}

type groupMeanIn struct {
	attemptIn
	Group int `json:"group"` // its index among the outcomes
}

type groupMeanOut struct {
	Tensors []tensor.Tensor `json:"tensors"`
}

// groupMean gives a group's mean away, so it can be taken once.
func groupMean(in groupMeanIn) (groupMeanOut, error) {
	g, err := in.judged()
	if err != nil {
		return groupMeanOut{}, err
	}
	if in.Group < 0 || in.Group >= len(g.outcomes) || g.outcomes[in.Group].Mean.Tensors == nil {
		return groupMeanOut{}, fmt.Errorf("group %d has no mean", in.Group)
	}
	mean := &g.outcomes[in.Group].Mean
	tensors := mean.Tensors
	mean.Tensors = nil
	for i, t := range tensors {
		tensors[i].Name = g.names.cut(t.Name)
	}
	return groupMeanOut{tensors}, nil
}

type traceGroupsIn struct {
	attemptIn
	Tracer       stage.Tracer `json:"tracer"`
	Round        int          `json:"round"`
	Evaluate     bool         `json:"evaluate"`
	MaxAttackers int          `json:"max_attackers"`
}

type traceGroupsOut struct {
	Tracer stage.Tracer `json:"tracer"`
	Named  []string     `json:"named"` // for the first time
}

func traceGroups(in traceGroupsIn) (traceGroupsOut, error) {
	g, err := in.judged()
	if err != nil {
		return traceGroupsOut{}, err
	}
	named := in.Tracer.Record(in.Round, in.Evaluate, g.outcomes, in.MaxAttackers)
	return traceGroupsOut{in.Tracer, named}, nil
}
