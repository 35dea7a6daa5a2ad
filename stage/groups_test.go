package stage

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

func cohortOf(size int) (names []string) {
	for i := range size {
		names = append(names, fmt.Sprintf("c%02d", i))
	}
	return names
}

// A table is an attempt in groups of three, with its committee.
type table struct {
	*Groups
	attempt   Attempt
	committee []*secagg.Decryptor
}

func newTable(groups, decryptors int) table {
	a, committee := sampleAttempt(decryptors)
	a.MaxMetrics = 8
	return table{must(NewGroups(a, cohortOf(3*groups), groups)), a, committee}
}

func honest(change float32) quantize.Update {
	return quantize.Update{Tensors: sampleModel(1+change, -2, 6), Weight: 1000, Metrics: map[string]float64{"loss": float64(change)}}
}

func (g table) send(name string, u quantize.Update) {
	c := must(secagg.NewClient())
	must(0, g.Add(name, c.PublicKey(), must(must(ParseOffer(g.Offer(name), g.attempt.Model)).Upload(nil, c, u))))
}

// forge sends the vector of u after a change to it.
func (g table) forge(name string, u quantize.Update, change func(vector []int32, o *Offer)) {
	c, o := must(secagg.NewClient()), must(ParseOffer(g.Offer(name), g.attempt.Model))
	vector := must(o.Vector(nil, u))
	change(vector, o)
	must(0, g.Add(name, c.PublicKey(), must(c.MaskWrapping(appendNames(nil, must(o.prepare(u)).MetricNames()), o.round, vector))))
}

// spoil sends an upload whose key is not the one that it shares.
func (g table) spoil(name string) {
	c, o := must(secagg.NewClient()), must(ParseOffer(g.Offer(name), g.attempt.Model))
	upload, other := must(o.Upload(nil, c, honest(0))), must(o.Upload(nil, c, honest(0)))
	copy(upload[len(upload)-o.round.Params().UploadSize():], other[len(other)-o.round.Params().UploadSize():][:82])
	must(0, g.Add(name, c.PublicKey(), upload))
}

// fill has everyone who has not uploaded, and is not absent, send an honest update.
func (g table) fill(absent ...string) {
	for name := range g.groupOf {
		if _, sent := g.sent.Load(name); !sent && !slices.Contains(absent, name) {
			g.send(name, honest(0.125))
		}
	}
}

func (g table) ask(members ...*secagg.Decryptor) {
	for _, d := range members {
		must(0, g.AddAnswer(d.PublicKey(), must(Pins{}.AnswerGroups(d, must(g.Request()), nil))))
	}
}

func verdicts(r GroupResult) (all []Verdict) {
	for _, g := range r.Groups {
		all = append(all, g.Verdict)
	}
	return all
}

func firstValue(tensors []tensor.Tensor) float64 {
	return float64(must(tensor.Values[float32](tensors[0]))[0])
}

func TestDealsAreEvenDisjointAndNew(t *testing.T) {
	for _, c := range [][3]int{{30, 10, 10}, {11, 4, 3}, {14, 4, 4}, {5, 4, 1}} {
		groups := must(deal(cohortOf(c[0]), c[1], 3))
		all := slices.Sorted(slices.Values(slices.Concat(groups...)))
		if len(groups) != c[2] || !slices.Equal(all, cohortOf(c[0])) ||
			slices.ContainsFunc(groups, func(g []string) bool { return len(g) < 3 || len(g) > len(groups[0]) || len(g) < len(groups[0])-1 }) {
			t.Errorf("%d clients in %d groups: %v", c[0], c[1], groups)
		}
	}
	if first := must(deal(cohortOf(30), 10, 3)); slices.EqualFunc(first, must(deal(cohortOf(30), 10, 3)), slices.Equal) {
		t.Error("two deals are the same")
	}
}

func TestGroupsThatCannotWork(t *testing.T) {
	a, _ := sampleAttempt(1)
	start := func(change func(*Attempt), cohort ...string) error {
		a := a
		change(&a)
		_, err := NewGroups(a, cohort, 2)
		return err
	}
	same := func(*Attempt) {}
	for want, err := range map[string]error{
		"use 2 to 255":             Settings{}.CheckGroups(Grouping{Groups: 1}),
		"need 12 clients a round":  Settings{}.CheckGroups(Grouping{Groups: 4, Cohort: 11}),
		"too small for one group":  start(same, "a", "b"),
		"names a client twice":     start(same, "a", "b", "a"),
		"cannot be compact":        start(func(a *Attempt) { a.Compact = true }, cohortOf(6)...),
		"need the whole noise":     start(func(a *Attempt) { a.Privacy = new(privacy.Plan) }, cohortOf(6)...),
		"only training and evalua": start(func(a *Attempt) { a.Query = new(Query) }, cohortOf(6)...),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestGroupsWeighByTheirSurvivorsAndNotByExamples(t *testing.T) {
	a, committee := sampleAttempt(1)
	g := table{must(NewGroups(a, cohortOf(7), 2)), a, committee}
	for i, name := range cohortOf(7) {
		u := honest(float32(i) / 16)
		u.Weight = math.Pow(10, float64(i))
		g.send(name, u)
	}
	g.ask(committee...)
	r := must(g.Finish())
	if math.Abs(firstValue(r.Tensors)-(1+3.0/16)) > 1e-6 || r.Weight != 7 || r.Groups[0].Mean.Weight != 4 ||
		must(tensor.Values[int64](r.Tensors[1]))[0] != 6 || r.Groups[0].Label == r.Groups[1].Label {
		t.Errorf("w %v, %+v", firstValue(r.Tensors), r)
	}
	empty := quantize.Update{Tensors: a.Model}
	if _, err := must(ParseOffer(g.Offer("c00"), a.Model)).Upload(nil, must(secagg.NewClient()), empty); err == nil {
		t.Error("a client without examples passed for a survivor")
	}
}

func TestABadGroupCostsOnlyItself(t *testing.T) {
	g := newTable(5, 3)
	g.spoil(g.groups[1].clients[0])
	g.forge(g.groups[2].clients[0], honest(0), func(v []int32, _ *Offer) { v[0]++ }) // its weight
	g.forge(g.groups[3].clients[0], honest(0), func(v []int32, o *Offer) {
		wild := must(o.Vector(nil, honest(1e9)))
		for i, calm := range must(o.Vector(nil, honest(1e8))) { // its peak, which is capped in both
			if wild[i] == calm && wild[i] != v[i] && i > len(v)-16 && wild[i] > 1<<20 {
				v[i] = o.round.Params().Capacity() - 1<<26
			}
		}
	})
	g.fill(g.groups[4].clients[0])
	g.ask(g.committee...)
	r := must(g.Finish())
	if want := []Verdict{GroupPassed, GroupFailed, GroupFailed, GroupFailed, GroupShort}; !slices.Equal(verdicts(r), want) {
		t.Fatalf("verdicts %v, want %v", verdicts(r), want)
	}
	if math.Abs(firstValue(r.Tensors)-1.125) > 1e-6 || r.Weight != 3 || len(r.Groups[4].Survivors) != 2 {
		t.Errorf("%+v", r)
	}
}

func TestOneClientSetsNeitherMetricsNorRanges(t *testing.T) {
	play := func(attack bool) GroupResult {
		g := newTable(3, 1)
		if attack {
			u := honest(1e30)
			u.Metrics = map[string]float64{"loss": 1e20, "a": 1, "b": 2, "c": 3, "d": 4, "e": 5, "f": 6, "g": 7, "h": 8}
			g.send(g.groups[0].clients[0], u)
		}
		g.fill()
		g.ask(g.committee...)
		return must(g.Finish())
	}
	calm, attacked := play(false), play(true)
	if own := attacked.Groups[0].Mean; own.Metrics["loss"] < 1e19 || own.Ranges["w"].Bound < 4*calm.Ranges["w"].Bound || own.MetricRoom == 0 {
		t.Fatalf("the attack has no effect even on its own group: %+v", own)
	}
	if !maps.Equal(attacked.Metrics, calm.Metrics) || !maps.Equal(attacked.Ranges, calm.Ranges) || attacked.MetricRoom != 0 || calm.Metrics["loss"] != 0.125 {
		t.Errorf("%+v, and without the attack %+v", attacked.Mean, calm.Mean)
	}
}

// A client can all but cancel its group's weight in a tensor, which the server divides by.
func TestAForgedTensorWeightLeavesValuesFinite(t *testing.T) {
	g := newTable(2, 1)
	g.forge(g.groups[0].clients[0], honest(0.125), func(v []int32, o *Offer) {
		u := honest(0.125)
		u.Tensors = u.Tensors[1:]
		absent := must(o.Vector(nil, u))
		at := 0
		for v[at] == absent[at] {
			at++
		}
		first := slices.IndexFunc(v, func(x int32) bool { return x != 0 }) // the digit that holds a weight of 1
		v[at] *= -2
		v[at-first+5] = 1
	})
	g.fill()
	g.ask(g.committee...)
	r := must(g.Finish())
	if own := firstValue(r.Groups[0].Mean.Tensors); own < 1e20 || math.IsInf(own, 0) || math.IsInf(firstValue(r.Tensors), 0) {
		t.Errorf("the group's value is %v, and the mean's %v", own, firstValue(r.Tensors))
	}
	if other := firstValue(r.Groups[1].Mean.Tensors); math.Abs(other-1.125) > 1e-6 {
		t.Errorf("the other group's value is %v", other)
	}
}

func TestATensorIsTheMeanOverTheGroupsThatShareIt(t *testing.T) {
	g := newTable(2, 1)
	for _, name := range g.groups[0].clients {
		g.send(name, quantize.Update{Tensors: honest(0).Tensors[1:], Weight: 1})
	}
	g.fill()
	g.ask(g.committee...)
	r := must(g.Finish())
	if math.Abs(firstValue(r.Tensors)-1.125) > 1e-6 || must(tensor.Values[int64](r.Tensors[1]))[0] != 6 || !slices.Equal(r.PartialTensors, []string{"w"}) {
		t.Errorf("%v, %+v", firstValue(r.Tensors), r.Mean)
	}
}

func TestAWrongAnswerIsNoEvidence(t *testing.T) {
	for honestAnswers, want := range map[int]Verdict{1: GroupUnanswered, 2: GroupUnanswered, 3: GroupPassed} {
		g := newTable(2, 5)
		g.fill()
		liar := g.committee[0]
		parts := must(bundleAnswer.split(must(Pins{}.AnswerGroups(liar, must(g.Request()), nil))))
		clear(parts[1][1+35:]) // all but its header
		must(0, g.AddAnswer(liar.PublicKey(), bundleAnswer.join(parts)))
		g.ask(g.committee[1 : 1+honestAnswers]...)
		if r, _ := g.Finish(); r.Groups[1].Verdict != want || honestAnswers > 1 && r.Groups[0].Verdict != GroupPassed {
			t.Errorf("with %d honest answers: %v, want %v for the second", honestAnswers, verdicts(r), want)
		}
	}
}

// Package secagg tests that a crafted answer leaves a sum disputed.
func TestADisputedSumIsEvidenceOnlyWithTwoSpares(t *testing.T) {
	g := newTable(2, 5).groups[0]
	for _, c := range []struct {
		answers  int
		disputed bool
		want     Verdict
	}{{3, false, GroupUnanswered}, {4, true, GroupUnanswered}, {4, false, GroupFailed}, {5, true, GroupFailed}} {
		g.answers = c.answers
		if got, _ := g.judge(3, c.disputed, secagg.ErrCorrupt); got != c.want {
			t.Errorf("%+v: %v", c, got)
		}
	}
}

func TestAMemberRefusesGroupsOneByOne(t *testing.T) {
	a, committee := sampleAttempt(1)
	g := table{must(NewGroups(a, cohortOf(7), 2)), a, committee}
	g.fill()
	d, request := committee[0], must(g.Request())
	if _, err := (Pins{MinSurvivors: 5}).AnswerGroups(d, request, nil); err == nil || !strings.Contains(err.Error(), "no less than 5") {
		t.Errorf("all groups under the pin: %v", err)
	}
	must(0, g.AddAnswer(d.PublicKey(), must(Pins{MinSurvivors: 4}.AnswerGroups(d, request, nil))))
	if r := must(g.Finish()); r.Weight != 4 || r.Groups[1].Verdict != GroupUnanswered || !strings.Contains(r.Groups[1].Err.Error(), "no less than 4") {
		t.Errorf("%+v", r.Groups)
	}
}

func TestNoClientIsInTwoGroups(t *testing.T) {
	g, c := newTable(2, 1), must(secagg.NewClient())
	for i, each := range g.groups {
		name := each.clients[0]
		upload := must(must(ParseOffer(g.Offer(name), g.attempt.Model)).Upload(nil, c, honest(0)))
		if err := g.Add(each.clients[1], c.PublicKey(), upload[:len(upload)-1]); err == nil {
			t.Fatal("a short upload was added")
		}
		if err := g.Add(name, c.PublicKey(), upload); (err == nil) != (i == 0) {
			t.Fatalf("group %d: %v", i, err)
		} else if err != nil { // a server that cheats
			must(0, each.sum.Add(upload))
			g.sent.Store(name, true)
		}
	}
	g.fill()
	g.ask(g.committee...)
	if r := must(g.Finish()); !strings.Contains(fmt.Sprint(r.Groups[1].Err), "not disjoint") {
		t.Errorf("%+v", r.Groups)
	}
	second := must(secagg.ParseRequest(must(g.groups[1].sum.Request())))
	if _, err := g.committee[0].Answer(second); err != nil {
		t.Errorf("on its own, the second group is refused too: %v", err)
	}
}

func TestAnAttemptWithoutAWholeGroupStillHasOutcomes(t *testing.T) {
	g := newTable(2, 1)
	g.fill(g.groups[0].clients[0], g.groups[1].clients[0])
	if _, err := g.Request(); !errors.Is(err, secagg.ErrTooFewSurvivors) {
		t.Error(err)
	}
	if r, err := g.Finish(); err == nil || !slices.Equal(verdicts(r), []Verdict{GroupShort, GroupShort}) {
		t.Errorf("%v, %v", verdicts(r), err)
	}
}

func TestGroupFormats(t *testing.T) {
	var want struct{ Terms, Request, Answer string }
	must(0, json.Unmarshal(must(os.ReadFile("testdata/groups-v2.json")), &want))
	a, _ := sampleAttempt(1)
	a.Group = 3
	s := must(NewServer(a))
	if got := hex.EncodeToString(bytes.TrimSuffix(s.Offer(), s.round.Bytes())); got != want.Terms {
		t.Errorf("terms %s, want %s", got, want.Terms)
	}
	other := slices.Clone(s.Offer())
	other[len(want.Terms)/2-1]++
	if _, err := ParseOffer(other, a.Model); err == nil || must(ParseOffer(s.Offer(), a.Model)).Group() != 3 {
		t.Errorf("the label does not bind the group: %v", err)
	}
	request, answer := must(bundleRequest.split(must(hex.DecodeString(want.Request)))), must(bundleAnswer.split(must(hex.DecodeString(want.Answer))))
	_, refusal := openAnswer(answer[2])
	if fmt.Sprintf("%s", request) != "[abc  de]" || string(must(openAnswer(answer[0]))) != "xy" || !strings.Contains(fmt.Sprint(refusal), `"no"`) {
		t.Errorf("request %q, answer %q", request, answer)
	}
}

func FuzzGroupMessages(f *testing.F) {
	g := newTable(2, 1)
	g.fill()
	request, d := must(g.Request()), g.committee[0]
	f.Add(request)
	f.Add(must(Pins{}.AnswerGroups(d, request, nil)))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, k := range []bundle{bundleRequest, bundleAnswer} {
			if parts, err := k.split(data); err == nil && !bytes.Equal(k.join(parts), data) {
				t.Fatalf("%x came back as %x", data, k.join(parts))
			}
		}
		_, _ = Pins{}.AnswerGroups(d, data, nil)
		_ = g.AddAnswer(d.PublicKey(), data)
	})
}
