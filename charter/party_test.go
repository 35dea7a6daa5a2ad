package charter

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Package fl has a server that tries each cheat on real nodes.

func TestAbsentMembersSeatStaysEmpty(t *testing.T) {
	s, present := newStudy(leastTerms()), []string{"e", "b", "d", "c"}
	server := s.server(1, false, present...)
	request := s.request(server, "a", "b", "f")
	for _, name := range present {
		answer := must(s.member(name).Answer(s.decryptors[name], request))
		if must(0, server.AddAnswer(s.decryptors[name].PublicKey(), answer)); len(answer) != server.AnswerSize() {
			t.Errorf("an answer has %d bytes, not %d", len(answer), server.AnswerSize())
		}
	}
	mean := must(tensor.Values[float32](must(server.Finish()).Tensors[0]))
	if c := server.Round().Params().Config(); math.Abs(float64(mean[0])-2) > 1e-6 || c.Decryptors != 4 || c.Threshold != 4 {
		t.Errorf("got the mean %v from %+v", mean, c)
	}
	wantText(t, failure(s.member("f").Answer(s.decryptors["a"], request)), "not on the committee")
	wantText(t, failure(s.NewServer(stage.Attempt{ModelHash: [32]byte{1}}, make([]Seat, 3))), "the threshold is 4")
}

func TestServerTakesOnlyWhatTheCommitteeWould(t *testing.T) {
	s := newStudy(leastTerms())
	server := s.server(1, false)
	upload := s.upload(server, "a", 1)
	forged := slices.Clone(upload)
	forged[prefixSize+40] ^= 1
	wantText(t, server.Add(forged), "has not signed")
	wantText(t, server.Add(upload[:len(upload)-1]), "truncated")
	must(0, server.Add(upload))
	clear(s.ledgers)
	wantText(t, server.Add(s.upload(server, "a", 1)), `"a" is repeated`)
	must(s.member("a").Answer(s.decryptors["a"], s.request(server, "b", "c")))
}

func TestEachTurnIsSpentOnce(t *testing.T) {
	s := newStudy(leastTerms())
	for _, step := range []struct {
		turn
		allowed bool
	}{{turn{round: 1, evaluate: false}, true}, {turn{round: 1, evaluate: false}, false}, {turn{round: 1, evaluate: true}, true}, {turn{round: 1, evaluate: true}, false}, {turn{round: 3, evaluate: false}, true}, {turn{round: 2, evaluate: false}, false}, {turn{round: 2, evaluate: true}, true}} {
		offer, err := s.party("f", RoleClient).Accept(s.server(step.round, step.evaluate).Offer(), s.task())
		if (err == nil) != step.allowed {
			t.Fatalf("%+v gave the error %v", step, err)
		} else if err == nil {
			must(0, offer.Spend())
		}
	}
	wantText(t, s.ledgers["clientf"], "fit-uploads 2 last-round 3\n", "evaluate-uploads 2 last-round 2\n")
}

func TestOffersThatRaceGiveOneUpload(t *testing.T) {
	s := newStudy(leastTerms())
	site, client := s.party("f", RoleClient), must(secagg.NewClient())
	var offers []*Offer
	for range 4 {
		offers = append(offers, must(site.Accept(s.server(1, false).Offer(), s.task())))
	}
	var uploads atomic.Int32
	var all sync.WaitGroup
	for _, offer := range slices.Concat(offers, offers) {
		all.Go(func() {
			if _, err := offer.Upload(nil, client, quantize.Update{Tensors: model(1), Weight: 1}); err == nil {
				uploads.Add(1)
			}
		})
	}
	if all.Wait(); uploads.Load() != 1 {
		t.Errorf("got %d uploads", uploads.Load())
	}
}

// A host that keeps the decryptor for the node, as Flower does, may hand back an older copy.
func TestLedgerOutlastsADecryptorThatForgets(t *testing.T) {
	s := newStudy(leastTerms())
	server := s.server(1, false)
	saved := must(s.decryptors["a"].MarshalBinary())
	request := s.request(server, "a", "b", "c", "d")
	_, receipts, inner, _ := cutRequest(request)
	inner = slices.Clone(inner[:len(inner)-48])
	inner[len(inner)-3*48-2] = 3
	fewer := append(appendSigned(slices.Clone(request[:prefixSize+turnSize]), receipts[:3]), inner...)

	answer := func(request []byte) ([]byte, error) {
		d := new(secagg.Decryptor)
		must(0, d.UnmarshalBinary(saved))
		return s.member("a").Answer(d, request)
	}
	must(answer(fewer))
	clear(s.ledgers)
	if first := must(answer(request)); !slices.Equal(must(answer(request)), first) {
		t.Error("the same request got another answer")
	}
	wantText(t, failure(answer(fewer)), "it has answered for the training of round 1")
}

func TestNothingLeavesWithoutItsRecord(t *testing.T) {
	s := newStudy(leastTerms())
	server := s.server(1, false)
	full := false
	site := must(s.Join(identityOf("a"), RoleClient, "", func(string) error {
		if full {
			return errors.New("the disk is full")
		}
		return nil
	}))
	offer := must(site.Accept(server.Offer(), s.task()))
	request := s.request(server, "b", "c", "d")
	full = true
	upload, err := offer.Upload(nil, must(secagg.NewClient()), quantize.Update{Tensors: model(1), Weight: 1})
	full = false
	answer, later := site.Answer(s.decryptors["a"], request)
	if upload != nil || answer != nil || !errors.Is(err, ErrLedger) || !errors.Is(later, ErrLedger) {
		t.Errorf("got %d and %d bytes, and the errors %v and %v", len(upload), len(answer), err, later)
	}
}

func TestAnyDamageToALedgerIsFound(t *testing.T) {
	s, text := newStudy(fullTerms()), string(fixture("ledger"))
	join := func(name, text string) (*Party, error) {
		return s.Join(identityOf(name), RoleClient, text, func(string) error { return nil })
	}
	if p := must(join("a", text)); p.LastRound() != 1 || p.ledger.text() != text {
		t.Errorf("the ledger of version 1 reads as %q", p.ledger.text())
	}
	for at := 1; at < len(text)-1; at++ {
		for _, damaged := range []string{text[:at], text[:at] + string(text[at]^1) + text[at+1:]} {
			if !errors.Is(failure(join("a", damaged)), ErrLedger) {
				t.Fatalf("%q passes", damaged)
			}
		}
	}
	wantText(t, failure(join("b", text)), "another node's")
	wantText(t, failure(join("a", strings.Replace(text, "v1", "v2", 1))), "upgrade nfsa")
}

func TestConfigs(t *testing.T) {
	terms := leastTerms()
	terms.Config, terms.FreeConfig = map[string]any{"lr": 1.0}, []string{"norm"}
	c := must(New(terms))
	for want, configs := range map[string][]map[string]any{
		"<nil>":                              {{"lr": float32(1), "norm": []any{1}, "server-round": 2}, {"lr": 1.0}},
		`"lr" is 1, and the charter has 1.0`: {{"lr": 1}},
		`"lr" is [1]`:                        {{"lr": []any{1}}},
		`"lr" is not given`:                  {{"lr": 1.0}, {}},
		"the charter has 1.0":                nil,
		`"server-round" is 3`:                {{"lr": 1.0, "server-round": 3}},
		`"round" is "\n"`:                    {{"lr": 1.0, "round": "\n"}},
	} {
		wantText(t, c.CheckTask(2, false, Task{Model: model(7), Configs: configs}), want)
	}
	reversed := model(0)
	slices.Reverse(reversed)
	must(0, c.CheckModel(reversed, true))
}

func TestBoundsAndRoomAreTheCharters(t *testing.T) {
	s := newStudy(fullTerms())
	for term, change := range map[string]func(*Aggregation){
		"fixed-range": func(a *Aggregation) { a.FixedRange = 1e9 },
		"max-metrics": func(a *Aggregation) { a.MaxMetrics = 5 },
	} {
		lying := *s.Charter
		change(&lying.terms.Aggregation)
		offer := (&study{&lying, s.ledgers, s.decryptors}).server(1, false).Offer()
		wantText(t, failure(s.party("a", RoleClient).Accept(offer, s.task())), "aggregation."+term)
	}
}

func TestHonestBoundsNeverFallBelowTheLeast(t *testing.T) {
	s := newStudy(leastTerms())
	var seats []Seat
	for name, d := range s.decryptors {
		seats = append(seats, must(s.member(name).Seat(d.PublicKey())))
	}
	attempt := stage.Attempt{Round: 2, Model: model(0), ModelHash: s.task().Hash, Clients: 4, Ranges: quantize.Ranges{"w": {Bound: 1e-50}}}
	s.request(must(s.NewServer(attempt, seats)), "a", "b", "c")
	if attempt.Ranges["w"].Bound != 1e-50 {
		t.Error("the caller's ranges have changed")
	}
}

func TestClearReplies(t *testing.T) {
	c := must(New(fullTerms()))
	for kind, allowed := range map[string]bool{"query.columns": true, "get_properties": true, "get_properties.x": true, "query": false, "query.rows": false, "train": false, "": false} {
		if err := c.CheckClearReply(kind); (err == nil) != allowed {
			t.Errorf("%q gave %v", kind, err)
		}
	}
}

func TestNoVerbPrintsTheIdentity(t *testing.T) {
	p, secret := newStudy(leastTerms()).party("a", RoleClient), identityOf("a").Seed()
	for _, verb := range []string{"%v", "%+v", "%d", "%x", "%s"} {
		if strings.Contains(fmt.Sprintf(verb, p), strings.Trim(fmt.Sprintf(verb, secret), "[]")) {
			t.Errorf("%s prints the secret", verb)
		}
	}
}
