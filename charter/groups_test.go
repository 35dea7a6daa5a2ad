package charter

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

var nine = strings.Split("a b c d e f g h i", " ")

func groupedTerms() Terms {
	return Terms{
		ID: "fixture0of0groups0001", Rounds: 3, Model: ModelOf(model(0)), Clients: keysOf(nine...), Decryptors: keysOf("auditor"),
		Aggregation: Aggregation{Groups: 2}, Plan: Plan{Strategy: "median", MaxAttackers: 1},
	}
}

func (s *study) attempt(group int) (stage.Attempt, []Seat) {
	seat := must(s.member("auditor").Seat(s.decryptors["auditor"].PublicKey()))
	return stage.Attempt{Round: 1, Model: model(0), ModelHash: s.task().Hash, Clients: 3, Group: group}, []Seat{seat}
}

// part returns the request for one group of a server's own choosing.
func (s *study) part(group int, names ...string) []byte {
	return s.request(must(s.NewServer(s.attempt(group))), names...)
}

func bundleOf(parts ...[]byte) []byte {
	b := []byte{'G', 1, 1, byte(len(parts))}
	for _, part := range parts {
		b = append(binary.LittleEndian.AppendUint32(b, uint32(len(part))), part...)
	}
	return b
}

// ask returns the auditor's answer as text, which has its reasons for any group that it refuses.
func (s *study) ask(request []byte) (string, error) {
	answer, err := s.member("auditor").Answer(s.decryptors["auditor"], request)
	return string(answer), err
}

// lax returns the study as a server that ignores the term would have it.
func (s *study) lax(groups int) *study {
	c := *s.Charter
	c.terms.Aggregation.Groups = groups
	return &study{Charter: &c, ledgers: map[string]string{}, decryptors: s.decryptors}
}

func TestGroupsUnderACharter(t *testing.T) {
	s := newStudy(groupedTerms())
	a, seats := s.attempt(0)
	g := must(s.NewGroups(a, seats, nine))
	for i, name := range nine {
		offer := must(s.party(name, RoleClient).Accept(g.Offer(name), s.task()))
		upload := must(offer.Upload(nil, must(secagg.NewClient()), quantize.Update{Tensors: model(float32(i)), Weight: float64(1 + 100*i)}))
		must(0, g.Add(name, must(Sender(upload)), upload))
	}
	answer := must(s.ask(must(g.Request())))
	must(0, g.AddAnswer(s.decryptors["auditor"].PublicKey(), []byte(answer)))
	r := must(g.Finish())
	if w := must(tensor.Values[float32](r.Tensors[0])); math.Abs(float64(w[0])-4) > 1e-5 || r.Weight != 9 || len(r.Groups) != 2 || len(answer) > g.MaxAnswerSize() {
		t.Errorf("w %v, %+v", w, r)
	}
	if again := must(s.ask(must(g.Request()))); again != answer {
		t.Error("the same request got another answer")
	}
}

func TestSitesHoldTheServerToItsGroups(t *testing.T) {
	for _, c := range []struct {
		chartered, group int
		want             string
	}{{2, 0, "the round is one sum"}, {0, 1, "the charter allows one sum"}, {2, 3, "this is group 3"}} {
		terms := groupedTerms()
		terms.Aggregation.Groups, terms.Plan.MaxAttackers = c.chartered, 0
		s := newStudy(terms)
		lax := s.lax(c.group)
		offer := must(lax.NewServer(lax.attempt(c.group))).Offer()
		must(lax.party("a", RoleClient).Accept(offer, s.task()))
		wantText(t, failure(s.party("a", RoleClient).Accept(offer, s.task())), "aggregation.groups", c.want)

		request := lax.part(c.group, "b", "c", "d")
		if c.group != 0 {
			request = bundleOf(append(make([][]byte, c.group-1), request)...)
		}
		wantText(t, failure(s.ask(request)), "aggregation.groups", c.want)
		must(lax.ask(request))
	}
}

// A group's number is in its sites' receipts, so no member answers for two sums under one number.
func TestAMemberAnswersOneSumForEachGroup(t *testing.T) {
	s := newStudy(groupedTerms())
	first, rival, second := s.part(1, "a", "b", "c"), s.part(1, "d", "e", "f"), s.part(2, "g", "h", "i")
	wantText(t, must(s.ask(bundleOf(first, rival))), "has not signed an upload to this sum")
	wantText(t, failure(s.ask(bundleOf(rival, second))), "Each round is played once")
	wantText(t, failure(s.ask(bundleOf(first, second))), "Each round is played once")
	clear(s.ledgers)
	if answer := must(s.ask(bundleOf(rival, second))); strings.Contains(answer, "charter") {
		t.Errorf("without its ledger, it still refuses: %q", answer)
	}
}

func TestAMemberCountsASiteInOneGroupOfOneTurn(t *testing.T) {
	s := newStudy(groupedTerms())
	first := s.part(1, "a", "b", "c")
	clear(s.ledgers) // c is corrupt, and uploads again under another key
	second := s.part(2, "c", "d", "e")
	wantText(t, must(s.ask(bundleOf(first, second))), `"c" is counted in two groups`)

	clear(s.ledgers)
	a, seats := s.attempt(2)
	a.Round = 2
	later := s.request(must(s.NewServer(a, seats)), "f", "g", "h")
	wantText(t, must(s.ask(bundleOf(first, later))), "not all of one round")
	clear(s.ledgers)
	must(s.ask(bundleOf(nil, second)))
	must(s.ask(bundleOf(nil, later)))
}

func TestTermsThatRuleOutGroups(t *testing.T) {
	for want, change := range map[string]func(*Terms){
		"need 12 clients a round":     func(t *Terms) { t.Aggregation.Groups = 4 },
		"use 2 to 255":                func(t *Terms) { t.Aggregation.Groups = -1 },
		"cannot be compact":           func(t *Terms) { t.Aggregation.Compact = true },
		"need the whole noise":        func(t *Terms) { t.Privacy = &privacy.Budget{Epsilon: 1} },
		"cannot have summed-replies":  func(t *Terms) { t.SummedReplies = []string{"query"} },
		"give the number of groups":   func(t *Terms) { t.Aggregation.Groups = 0 },
		"the most attackers is -1: u": func(t *Terms) { t.Plan.MaxAttackers = -1 },
	} {
		terms := groupedTerms()
		change(&terms)
		wantText(t, failure(New(terms)), want)
	}
}

func TestGroupsFixture(t *testing.T) {
	s := newStudy(groupedTerms())
	if c := must(Parse(fixture("groups.charter"))); c.Digest() != s.Digest() {
		t.Errorf("the fixture reads as\n%s", c.Text())
	}
	must(0, s.decryptors["auditor"].UnmarshalBinary(fixture("groups-decryptor.bin")))
	if answer := must(s.ask(fixture("groups-request.bin"))); strings.Contains(answer, "charter") || len(answer) < 2000 {
		t.Errorf("answer %.200q", answer)
	}
	wantText(t, s.Guarantee(), "at most 2 sums of updates and 2 of evaluations, with no honest upload in two of them, in a round", "at least 2 honest sites")
	explained := strings.Join(strings.Fields(s.Explain()), " ")
	wantText(t, explained, "up to 2 groups", "The server chooses the groups", "send no count")
	if strings.Contains(explained, "weighted by") {
		t.Error(explained)
	}
}

func FuzzGroupRequest(f *testing.F) {
	f.Add(fixture("groups-request.bin"))
	s := newStudy(groupedTerms())
	must(0, s.decryptors["auditor"].UnmarshalBinary(fixture("groups-decryptor.bin")))
	f.Fuzz(func(t *testing.T, data []byte) {
		clear(s.ledgers)
		genuine := fixture("groups-request.bin")
		half := (len(genuine) - 4) / 2
		signed := slices.ContainsFunc([][]byte{genuine[4:][:half], genuine[4+half:]}, func(part []byte) bool { return bytes.Contains(data, part) })
		if _, err := s.ask(data); err == nil && !signed {
			t.Fatalf("it answered %x", data)
		}
	})
}
