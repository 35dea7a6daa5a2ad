package charter

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/stage"
)

func TestDefaults(t *testing.T) {
	for size, want := range map[int]Committee{
		1: {Threshold: 1}, 2: {Threshold: 2, Withstands: 1}, 3: {Threshold: 3, Withstands: 2},
		4: {Threshold: 3, Withstands: 1, MayBeAbsent: 1}, 5: {Threshold: 4, Withstands: 2, MayBeAbsent: 1}, 21: {Threshold: 15, Withstands: 8, MayBeAbsent: 6},
	} {
		terms := leastTerms()
		for i := range size {
			want.Members = append(want.Members, fmt.Sprintf("d%02d", i))
		}
		terms.Decryptors = keysOf(want.Members...)
		if got := must(New(terms)).Terms().Committee; fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}

	first, second := must(New(leastTerms())), must(New(leastTerms()))
	if got := first.Terms(); got.MinSurvivors != 3 || *got.CorruptClients != 1 || !slices.Equal(got.Committee.Members, []string{"a", "b", "c", "d", "e"}) {
		t.Errorf("got %+v", got)
	}
	if first.Digest() == second.Digest() || first.Seed(1, "a") == second.Seed(1, "a") {
		t.Error("two studies on the same terms share their digest or a seed")
	}
	terms := leastTerms()
	terms.CorruptClients, terms.Aggregation.Packing, terms.Committee.Threshold = new(3), 2, 5
	wantText(t, must(New(terms)).Guarantee(), "at least 2 honest sites", "at most 3 sites and at most 3 members of the committee's 5")
	wantText(t, first.Guarantee(), "at most 1 site and at most 1 member of") // all members are sites
}

func TestTermsThatProtectNobodyOrCannotWorkAreRefused(t *testing.T) {
	for want, change := range map[string]func(*Terms){
		"fewer than 2 honest clients":  func(t *Terms) { t.MinSurvivors = 2 },
		"raise min-survivors to 5":     func(t *Terms) { t.MinSurvivors, t.CorruptClients = 4, new(3) },
		"corrupt-clients is -1":        func(t *Terms) { t.CorruptClients = new(-1) },
		"lists 2 clients":              func(t *Terms) { t.Clients = keysOf("a", "b") },
		"lists 0 clients":              func(t *Terms) { t.Clients = nil },
		"rounds is 0":                  func(t *Terms) { t.Rounds = 0 },
		"first model is missing":       func(t *Terms) { t.Model = Model{} },
		`id "../../elsewhere/and/back`: func(t *Terms) { t.ID = "../../elsewhere/and/back" },
		"must be a majority":           func(t *Terms) { t.Committee.Threshold = 2 },
		"use 3 to 5":                   func(t *Terms) { t.Committee.Threshold = 6 },
		`"g", who is not on`:           func(t *Terms) { t.Committee.Members = []string{"a", "g"} },
		`has "a" twice`:                func(t *Terms) { t.Committee.Members = []string{"a", "b", "a"} },
		`"x" is not on the committee`:  func(t *Terms) { t.Decryptors, t.Committee.Members = keysOf("x"), []string{"a"} },
		"has the same key as":          func(t *Terms) { t.Clients["g"] = t.Clients["a"] },
		"two different keys":           func(t *Terms) { t.Decryptors = map[string]Key{"a": {1}} },
		"cannot be printed":            func(t *Terms) { t.Clients["\x1b[2J"] = Key{1} },
		"count for nothing":            func(t *Terms) { t.Aggregation.FixedRange = 1e-42 },
		"33 bits":                      func(t *Terms) { t.Aggregation.Bits = 33 },
		"does not use TLS":             func(t *Terms) { t.Server.URL = "ws://fl.example.org" },
		"but no URL":                   func(t *Terms) { t.Server.Certificate = "sha256:00" },
		"64 lower-case":                func(t *Terms) { t.Server = Address{"wss://fl.example.org", "server.pem"} },
		"finite number":                func(t *Terms) { t.Config = map[string]any{"lr": math.NaN()} },
		`"list" must be`:               func(t *Terms) { t.Config = map[string]any{"list": []int{1}} },
		"both fixed and in":            func(t *Terms) { t.Config, t.FreeConfig = map[string]any{"lr": 1}, []string{"lr"} },
		"more than 4096 entries":       func(t *Terms) { t.FreeConfig = make([]string, 4097) },
		"always masked":                func(t *Terms) { t.ClearReplies = []string{"evaluate.test"} },
		"give a type of message":       func(t *Terms) { t.ClearReplies = []string{"*"} },
		"a cohort of 7":                func(t *Terms) { t.Plan.EvaluateClients = 7 },
	} {
		terms := leastTerms()
		change(&terms)
		wantText(t, failure(New(terms)), want)
	}
}

func TestCharterKeepsNothingOfItsCallers(t *testing.T) {
	terms := fullTerms()
	c := must(New(terms))
	for _, outside := range []Terms{terms, c.Terms()} {
		*outside.CorruptClients, outside.Config["lr"], outside.Committee.Members[0], outside.Clients["a"] = 9, 9, "x", Key{}
	}
	if again := must(New(c.Terms())); again.Digest() != c.Digest() {
		t.Errorf("the terms have changed to %+v", c.Terms())
	}
}

func TestExplanationShowsEveryTermThatMatters(t *testing.T) {
	terms := fullTerms()
	terms.Config["note"] = "\x1b[2J\u202e" + strings.Repeat("x", 300) + "end"
	c := must(New(terms))
	text := strings.Join(strings.Fields(c.Explain()), " ")
	wantText(t, text, c.Guarantee(), c.Digest().String(), terms.Server.URL, terms.Server.Certificate, terms.Model.First, terms.Clients["zürich"].String(),
		`"decay" = 1.0`, `"epochs" = 2,`, `\x1b[2J\u202exx`, "xend", "clipping_norm", `UNMASKED`, "query.columns", "no member may be absent", "counts twice", terms.ID, `weighted by "rows"`, "fedadam")
	if strings.ContainsAny(text, "\x1b\u202e") {
		t.Error("the explanation passes control characters on")
	}
	wantText(t, strings.Join(strings.Fields(must(New(leastTerms())).Explain()), " "), "separate, steady decryptors", "drown the small sites")
}

func TestZeroValuesGiveErrors(t *testing.T) {
	var c Charter
	var p Party
	for _, err := range []error{
		c.CheckTask(1, false, Task{}), failure(c.ParseSeat(nil)), failure(c.NewServer(stage.Attempt{}, nil)), failure(c.NameOf(Key{}, RoleClient)),
		failure(p.Accept(nil, Task{})), failure(p.Answer(nil, nil)), failure(p.Seat([32]byte{})),
	} {
		wantText(t, err, "is empty")
	}
}
