package charter

import (
	"crypto/sha256"
	"os"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// queryTerms are those of the fixture, which has no model.
func queryTerms() Terms {
	return Terms{ID: "fixture0of0queries01", Rounds: 3, SummedReplies: []string{"query.rows"}, FreeConfig: []string{"column"}, Clients: keysOf("a", "b", "c", "d")}
}

func rows(n int64) []tensor.Tensor { return []tensor.Tensor{tensor.New("rows", nil, []int64{n})} }

func queryTask(kind string) Task { return Task{Query: kind, Hash: sha256.Sum256([]byte(kind))} }

func (s *study) queryServer(round int, task Task) *Server {
	var seats []Seat
	for _, name := range s.terms.Committee.Members {
		seats = append(seats, must(s.member(name).Seat(s.decryptors[name].PublicKey())))
	}
	return must(s.NewServer(stage.Attempt{Round: round, ModelHash: task.Hash, Clients: 4, Query: &stage.Query{Like: rows(0), Norm: 1}}, seats))
}

func TestTheFileOfACharterForQueries(t *testing.T) {
	c := must(Parse(must(os.ReadFile("testdata/v1/queries.charter"))))
	wantText(t, c.Digest(), "0a37e00f-4b6f5ddb-a11197f6-049f997d-8545a67e-4a84be47-312333c5-d0d7a7ef")
	if now := must(New(queryTerms())); now.Text() != c.Text() || strings.Contains(c.Text(), "[model]") {
		t.Errorf("the file is now\n%s", now.Text())
	}
	explained := strings.Join(strings.Fields(c.Explain()), " ")
	wantText(t, explained, "at most one sum of replies to a query in a round", `these queries: ["query.rows"]`, "no site trains", "is exact")

	both := leastTerms()
	both.SummedReplies = []string{"query"}
	explained = strings.Join(strings.Fields(must(New(both)).Explain()), " ")
	wantText(t, explained, "one sum of updates or of replies to a query", "stands for every query", "no site checks the first model", "is exact")
}

func TestTermsThatQueriesCannotHave(t *testing.T) {
	for want, change := range map[string]func(*Terms){
		"give a type of query":   func(t *Terms) { t.SummedReplies = []string{"train"} },
		"keep one of the two":    func(t *Terms) { t.ClearReplies = []string{"query"} },
		"first model is missing": func(t *Terms) { t.SummedReplies = nil },
		"or damaged":             func(t *Terms) { t.Model.Values = 3 },
		"are for training":       func(t *Terms) { t.Privacy = &privacy.Budget{Epsilon: 1, Clip: 1} },
		`by "example"`: func(t *Terms) {
			t.Privacy = &privacy.Budget{Epsilon: 1, Unit: privacy.Example, SampleRate: 1, Examples: 9}
		},
	} {
		terms := queryTerms()
		change(&terms)
		wantText(t, failure(New(terms)), want)
	}
}

func TestAQuerySpendsTheRoundOfTraining(t *testing.T) {
	terms, task := queryTerms(), queryTask("query.rows")
	terms.Model = ModelOf(model(0))
	s := newStudy(terms)
	server := s.queryServer(1, task)
	for i, name := range []string{"a", "b", "c"} {
		offer := must(s.party(name, RoleClient).Accept(server.Offer(), task))
		must(0, server.Add(must(offer.UploadReply(nil, must(secagg.NewClient()), rows(int64(i+1))))))
	}
	request := must(server.Request())
	for name, d := range s.decryptors {
		must(0, server.AddAnswer(d.PublicKey(), must(s.member(name).Answer(d, request))))
	}
	if got := must(server.Finish()).Total.Tensors[0]; !got.Equal(rows(6)[0]) {
		t.Errorf("the total is %x, want 6", got.Data)
	}
	site := s.party("a", RoleClient)
	wantText(t, failure(site.Accept(s.queryServer(1, task).Offer(), task)), "Each round is played once")
	wantText(t, failure(site.Accept(s.server(1, false).Offer(), s.task())), "Each round is played once")
	wantText(t, failure(site.Accept(s.queryServer(4, task).Offer(), task)), "this is round 4")
	s.upload(s.server(2, false), "a", 1)
	wantText(t, failure(s.party("a", RoleClient).Accept(s.queryServer(2, task).Offer(), task)), "Each round is played once")
}

func TestASiteTakesOnlyWhatTheCharterNames(t *testing.T) {
	s, listed := newStudy(queryTerms()), queryTask("query.rows")
	site := s.party("a", RoleClient)
	must(site.Accept(s.queryServer(1, listed).Offer(), listed))
	for _, kind := range []string{"query", "query.names", "train"} {
		wantText(t, failure(site.Accept(s.queryServer(1, queryTask(kind)).Offer(), queryTask(kind))), `"summed-replies"`)
	}
	listed.Configs = []map[string]any{{"where": "age > 99"}}
	wantText(t, failure(site.Accept(s.queryServer(1, listed).Offer(), listed)), `"config"`)
	for _, evaluate := range []bool{false, true} {
		wantText(t, failure(site.Accept(s.server(2, evaluate).Offer(), s.task())), "allows no training")
	}
	training := newStudy(leastTerms())
	wantText(t, failure(training.party("a", RoleClient).Accept(training.queryServer(1, listed).Offer(), listed)), `"summed-replies"`)
}

func TestAQueryUnderABudgetNeedsNoiseAndIsCounted(t *testing.T) {
	terms, task := queryTerms(), queryTask("query.rows")
	terms.Privacy = &privacy.Budget{Epsilon: 2}
	s := newStudy(terms)
	site := s.party("a", RoleClient)
	for round := 1; round <= 2; round++ {
		must(0, must(site.Accept(s.queryServer(round, task).Offer(), task)).Spend())
		if got, want := site.Spent(), (privacy.Account{s.plan.Charge(false, round)}).Epsilon(privacy.DefaultDelta); got != want {
			t.Errorf("after %d sums epsilon is %g, want %g", round, got, want)
		}
	}
	cheat, bare := *s, *s.Charter
	cheat.Charter, bare.plan = &bare, nil
	wantText(t, failure(site.Accept(cheat.queryServer(3, task).Offer(), task)), "the round has no noise")
}
