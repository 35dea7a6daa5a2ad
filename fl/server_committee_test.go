package fl_test

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/tensor"
)

func TestRoundNeedsAThresholdOfAnswers(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 3, Parameters: zeros(5), MinClients: 3})
	f.seat(2)
	for i, rounds := range [][]int{{1, 2}, {1, 2}, {2}} {
		decrypt(t, fl.NodeConfig{Server: f.url, Name: fmt.Sprint("absent", i), SitOut: sitsOutIn(rounds...)})
	}
	f.await("the committee", func(s fl.Status) bool { return s.Decryptors == 5 })
	f.joinSteppers(3)

	wantAll(t, f.finish(), 2*threeSteppers)
	if c := f.reports[0].Committee; c.Size != 5 || c.Threshold != 3 || c.Answers != 3 || len(c.Dropouts) != 2 {
		t.Errorf("the first committee is %+v", c)
	}
	wantText(t, f.reports[1].Error, "only 2 of 5 decryptors answered, and the threshold is 3")
}

func TestLostDecryptorsNeverWeakenTheRun(t *testing.T) {
	t.Parallel()
	lost := make(chan struct{})
	f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(5), MinClients: 3, OnRound: func(r fl.Report) {
		if r.Round == 1 {
			<-lost
		}
	}})
	decryptors := f.seat(5)
	f.joinSteppers(3)
	f.await("the first round", func(s fl.Status) bool { return s.Totals.Rounds == 1 })
	for _, d := range decryptors[:3] {
		d.kill()
	}
	f.await("the loss", func(s fl.Status) bool { return s.Decryptors == 2 })
	close(lost)

	// Two decryptors would make a majority, and three clients a committee. Neither will do.
	f.await("the second round", func(s fl.Status) bool { return s.Round == 2 })
	decrypt(t, fl.NodeConfig{Server: f.url, Name: "spare"})
	wantAll(t, f.finish(), 2*threeSteppers)
	if c := f.reports[1].Committee; c.Size != 3 || c.Threshold != 3 {
		t.Errorf("the second committee is %+v", c)
	}
	if !slices.ContainsFunc(f.server.Status().Committee, func(n fl.NodeStatus) bool { return n.Name == "spare" }) {
		t.Error("the round did not wait for a third decryptor")
	}
}

// withLiar starts a run in which one member of the committee changes a value of its first answer.
func withLiar(t *testing.T, honest int) *federation {
	f := serve(t, fl.ServerConfig{Rounds: 2, MaxFailures: 1, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: honest + 1}, MinClients: 3})
	f.seat(honest)
	liar := f.puppet("liar", wire.RoleDecryptor)
	f.joinSteppers(3)
	id, answer := liar.answer()
	answer[len(answer)/2] ^= 1
	liar.send(wire.KindAnswer, id, nil, answer)
	f.await("the unmasking", func(s fl.Status) bool { return s.Round > 1 || s.Phase != fl.PhaseUnmask })
	liar.conn.Close()
	return f
}

func TestWrongAnswerIsCorrectedBySpareOnes(t *testing.T) {
	t.Parallel()
	f := withLiar(t, 4)
	wantAll(t, f.finish(), 2*threeSteppers)
	wantText(t, f.reports[0].Committee.Corrected, "[liar]")
}

func TestWrongAnswerWithoutSparesFailsTheRound(t *testing.T) {
	t.Parallel()
	f := withLiar(t, 1)
	wantText(t, f.end(), "is wrong")
	wantAll(t, must(tensor.Values[float32](f.model[0])), 0)
}

func TestSilentDecryptorDoesNotStallTheRound(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 3}, MinClients: 3})
	f.seat(2)
	mute := f.puppet("mute", wire.RoleDecryptor)
	f.joinSteppers(3)
	f.await("the evaluation", func(s fl.Status) bool { return s.Phase == fl.PhaseEvaluate })
	mute.conn.Close()
	wantAll(t, f.finish(), threeSteppers)
	wantText(t, f.reports[0].Committee.Dropouts, "mute no whole reply")
}

func TestClientOnTheCommitteeAnswersWhileItsTrainerHangs(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 4, Threshold: 4}, MinClients: 4, RoundTimeout: idle})
	f.joinSteppers(3)
	f.join("hung", stepper(4).before(func(context.Context, fl.Task) {
		eventually(t, "the unmasking", func() bool { return f.server.Status().Phase == fl.PhaseEvaluate })
	}))
	wantAll(t, f.finish(), threeSteppers)
}

func TestPackingShrinksAnswersAndNeedsMoreOfThem(t *testing.T) {
	t.Parallel()
	committee := func(packing int) *fl.CommitteeReport {
		f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 12, Packing: packing}, MinClients: 3})
		f.seat(12)
		f.joinSteppers(3)
		wantAll(t, f.finish(), threeSteppers)
		return f.reports[0].Committee
	}
	if whole, packed := committee(0), committee(4); whole.Threshold != 7 || packed.Threshold != 10 || 2*packed.Bytes > whole.Bytes {
		t.Errorf("the committee is %+v, and with packing %+v", whole, packed)
	}
}

func TestCommitteeOfOneIsNotSilent(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 1}, MinClients: 3})
	clients := f.joinSteppers(3)
	wantAll(t, f.finish(), threeSteppers)
	wantText(t, f.log, "the committee has one member")
	wantText(t, clients[0].log, "one decryptor could unmask")
}

func TestDecryptorThatFailedStaysOffTheCommitteeAfterARestart(t *testing.T) {
	t.Parallel()
	restarted := make(chan struct{})
	f := serve(t, fl.ServerConfig{Rounds: 2, EvaluateEvery: 2, Parameters: zeros(5), Aggregation: fl.NFSA{Decryptors: 1}, MinClients: 3, OnRound: func(fl.Report) { <-restarted }})
	nodes := map[string]*node{}
	for _, name := range []string{"a", "b"} {
		nodes[name] = decrypt(t, fl.NodeConfig{Server: f.url, Name: name, SitOut: sitsOutIn(1)})
	}
	f.await("the decryptors", func(s fl.Status) bool { return s.Decryptors == 2 })
	f.joinSteppers(3)
	f.await("the first round", func(s fl.Status) bool { return s.Totals.Failed == 1 })

	failed := f.server.Status().Committee[0].Name
	nodes[failed].kill()
	eventually(t, "the loss", func() bool { return !f.joined(failed) })
	decrypt(t, fl.NodeConfig{Server: f.url, Name: failed})
	eventually(t, "the return", func() bool { return f.joined(failed) })
	close(restarted)
	if f.finish(); f.server.Status().Committee[0].Name == failed {
		t.Errorf("%s was drawn again", failed)
	}
}
