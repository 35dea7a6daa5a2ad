package fl_test

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A forger is a server that keeps to a charter's sums, and cheats with what it makes of them. Its sites
// and members are real nodes on loopback: c1 to c3 and d1 to d3, all of whom must take part.
type forger struct {
	*cheater
	standing charter.Standing
	state    charter.State
	trained  []fl.Parameters // the models that c1's trainer was given
}

func newForger(t *testing.T, s *study, first fl.Parameters, trainerOf func(int) trainer) *forger {
	f := &forger{state: charter.State{Model: first}, cheater: &cheater{
		study: s, t: t, chartered: true, impostor: newImpostor(t), nodes: map[string]*node{}, guests: map[string]guest{},
	}}
	f.impostor.charter = s.digest()
	f.trainers = map[string]fl.Trainer{"c2": trainerOf(2), "c3": trainerOf(3), "c1": trainerOf(1).before(func(_ context.Context, task fl.Task) {
		f.trained = append(f.trained, fl.Parameters{task.Parameters[0].Clone()})
	})}
	return f
}

// forge plays one trick twice: under a charter that does not verify, and under one that allows one failure.
func forge(t *testing.T, trick func(f *forger)) {
	t.Parallel()
	for name, verify := range map[string]*charter.Verify{"without verify": nil, "with verify": {Failures: new(1)}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			trick(newForger(t, newStudy(t, 3, 3, func(terms *charter.Terms) {
				terms.Rounds, terms.Verify, terms.Plan.Strategy = 5, verify, "fedavgm"
			}), zeros(4), stepper))
		})
	}
}

// A trial is one round, as far as the forger has taken it.
type trial struct {
	task   wire.Task
	hash   [32]byte
	server *charter.Server
	sum    stage.Result
	next   charter.State
}

// offer starts a round from a standing, and shows the sites that model.
func (f *forger) offer(round int, from charter.Standing, model fl.Parameters) *trial {
	return f.offerOf(stage.Attempt{Round: round, Model: model}, from)
}

func (f *forger) offerOf(a stage.Attempt, from charter.Standing) *trial {
	tr := &trial{task: wire.Task{Round: a.Round, TimeoutMillis: patience.Milliseconds(), Aggregation: "nfsa"}}
	hash := taskHash(a.Model, nil)
	tr.hash = sha256.Sum256(binary.LittleEndian.AppendUint64(hash[:], uint64(tr.task.TimeoutMillis)))
	var seats []charter.Seat
	for _, name := range committee[:3] {
		seats = append(seats, must(f.charter.ParseSeat(f.guest(name).hello.Seat)))
	}
	a.ModelHash, a.Clients = tr.hash, 3
	tr.server = must(f.charter.NewServerFrom(from, a, seats))
	tr.task.Offer = tr.server.Offer()
	return tr
}

// show returns why a site declines to train on a model, or "" once its upload is in.
func (f *forger) show(tr *trial, name string, model fl.Parameters) string {
	task := tr.task
	task.Seed = f.charter.Seed(task.Round, name)
	upload, reason := f.put(name, wire.KindFit, task, must(tensor.Encode(model, nil))...)
	if reason == "" {
		must(0, tr.server.Add(upload))
	}
	return reason
}

// unmask plays a round honestly, up to its step.
func (f *forger) unmask(round int) *trial {
	f.t.Helper()
	tr := f.offer(round, f.standing, f.state.Model)
	for _, name := range sites[:3] {
		if reason := f.show(tr, name, f.state.Model); reason != "" {
			f.t.Fatalf("%s declined: %s", name, reason)
		}
	}
	for _, name := range committee[:3] {
		answer, _ := f.put(name, wire.KindUnmask, wire.Unmask{Round: round, TimeoutMillis: patience.Milliseconds()}, must(tr.server.Request()))
		must(0, tr.server.AddAnswer(secagg.PublicKey(f.guest(name).hello.Seat), answer))
	}
	tr.sum = must(tr.server.Finish())
	tr.next, _, _ = fl.CharteredStep(f.charter, round, f.state, must(tr.server.Finish()))
	return tr
}

// claim returns the body that asks for a signature on a trial's step, and its header.
func (f *forger) claim(tr *trial) (*charter.Claim, wire.Certify, []byte) {
	claim := must(tr.server.Claim(tr.sum, tr.next))
	model, memory := slices.Concat(must(tensor.Encode(f.state.Model, nil))...), slices.Concat(must(tensor.Encode(f.state.Memory, nil))...)
	header := wire.Certify{Round: tr.task.Round, TimeoutMillis: patience.Milliseconds(), Model: int64(len(model)), Memory: int64(len(memory))}
	return claim, header, slices.Concat(model, memory, claim.Bytes())
}

// adopt goes on from a trial's step, with a certificate if the members give one. It returns their refusals.
func (f *forger) adopt(tr *trial) (refusals []string) {
	if f.charter.Verifies() {
		claim, header, body := f.claim(tr)
		for _, name := range committee[:3] {
			if signature, reason := f.put(name, wire.KindCertify, header, body); reason != "" {
				refusals = append(refusals, reason)
			} else {
				must(0, claim.Add(signature))
			}
		}
		if standing, err := claim.Standing(); err == nil {
			f.standing = standing
		}
	}
	f.state = tr.next
	return refusals
}

func (f *forger) play(round int) {
	f.t.Helper()
	if refusals := f.adopt(f.unmask(round)); refusals != nil {
		f.t.Fatalf("an honest step is refused: %q", refusals)
	}
}

// wantCaught adopts a forged step. Without verify a site must then train on its model. With it, every
// member must refuse in these words, and the site too.
func (f *forger) wantCaught(tr *trial, words ...string) {
	f.t.Helper()
	refusals := f.adopt(tr)
	if f.charter.Verifies() && len(refusals) != 3 {
		f.t.Fatalf("only these members refuse: %q", refusals)
	}
	for _, refusal := range refusals {
		wantText(f.t, refusal, words...)
	}
	f.wantUntrained(f.offer(tr.task.Round+1, f.standing, tr.next.Model), tr.next.Model, term("verify"), "not the one that the committee certified")
}

// wantUntrained wants c1 to decline in these words, and without verify to train on the model.
func (f *forger) wantUntrained(tr *trial, model fl.Parameters, words ...string) {
	f.t.Helper()
	before := len(f.trained)
	reason := f.show(tr, "c1", model)
	trained := len(f.trained) > before && f.trained[before][0].Equal(model[0])
	if trained == f.charter.Verifies() {
		f.t.Fatalf("c1's trainer saw the model: %v. It said %q", trained, reason)
	}
	if !trained {
		wantText(f.t, reason, words...)
	}
}

// resum puts a changed sum in the place of a trial's, and takes the honest step from that.
func (f *forger) resum(tr *trial, change func(sum []int32, layout *quantize.Layout)) {
	layout := must(quantize.NewLayout(f.state.Model, quantize.Config{Limit: tr.server.Round().Params().Limit(), Ranges: f.ranges(), Freeze: true}))
	sum := must(tr.server.Sum())
	change(sum, layout)
	honest := tr.next
	tr.sum.Mean = must(layout.Decode(sum, nil))
	if opening := tr.sum.Opening; opening != nil {
		must(binary.Encode(opening[len(opening)-4*len(sum):], binary.LittleEndian, sum))
	}
	if tr.next, _, _ = fl.CharteredStep(f.charter, tr.task.Round, f.state, tr.sum); tr.next.Model[0].Equal(honest.Model[0]) {
		f.t.Fatal("the forged sum gives the honest model, so the test shows nothing")
	}
}

func TestCheatByChangingOneValueOfTheSum(t *testing.T) {
	forge(t, func(f *forger) {
		f.play(1)
		tr := f.unmask(2)
		f.resum(tr, func(sum []int32, _ *quantize.Layout) { sum[len(sum)-2] += 1 << 20 })
		f.wantCaught(tr, term("verify"), "not the sum of what the survivors committed to")
	})
}

// The forger knows c3's update, as it would if c3 were its ally, and takes that out of the sum.
func TestCheatByDroppingAListedSurvivor(t *testing.T) {
	for _, unlisted := range []bool{false, true} {
		t.Run(map[bool]string{false: "from the sum", true: "from the opening too"}[unlisted], func(t *testing.T) {
			forge(t, func(f *forger) {
				f.play(1)
				tr, words := f.unmask(2), "not the sum of what the survivors committed to"
				f.resum(tr, func(sum []int32, layout *quantize.Layout) {
					u := must(stepper(3).Fit(t.Context(), fl.Task{Parameters: fl.Parameters{f.state.Model[0].Clone()}}))
					for i, x := range must(layout.Encode(nil, must(layout.Prepare(quantize.Update{Tensors: u.Parameters, Weight: 3, Metrics: u.Metrics})))) {
						sum[i] -= x
					}
				})
				if opening := tr.sum.Opening; unlisted && opening != nil {
					const each = len("...\x05\x00loss\x04loss") + secagg.CommitmentSize
					tr.sum.Opening, words = slices.Concat([]byte{1, 2, 0}, opening[3+each:]), "over 2 survivors, and the request listed 3"
				}
				f.wantCaught(tr, term("verify"), words)
			})
		})
	}
}

func TestCheatByTakingAnotherStep(t *testing.T) {
	forge(t, func(f *forger) {
		f.play(1)
		tr := f.unmask(2)
		tr.next.Model = tr.sum.Tensors // FedAvg's, where the charter has momentum
		f.wantCaught(tr, term("plan.strategy"), `not the one that "fedavgm" makes`)
	})
}

func TestCheatWithAnotherMomentum(t *testing.T) {
	forge(t, func(f *forger) {
		f.play(1)
		shift(f.state.Memory, func() float64 { return 100 })
		f.wantCaught(f.unmask(2), term("verify"), "state is not the one that was certified")
	})
}

func TestCheatBySwappingTheModel(t *testing.T) {
	forge(t, func(f *forger) {
		f.play(1)
		crafted := zeros(4)
		shift(crafted, func() float64 { return 7 })
		if f.charter.Verifies() {
			wantText(f.t, f.show(f.offer(2, charter.Standing{}, crafted), "c1", crafted), term("model.first"))
			bare := f.offer(2, charter.Standing{}, crafted)
			bare.task.Offer = bare.task.Offer[len("C..")+2*4:]
			wantText(f.t, f.show(bare, "c1", crafted), term("verify"), "without its model's certificate")
		}
		f.wantUntrained(f.offer(2, f.standing, crafted), crafted, term("verify"), "not the one that the committee certified in round 1")
	})
}

func TestCheatByReplayingOldModels(t *testing.T) {
	forge(t, func(f *forger) {
		f.play(1)
		old, standing := f.state, f.standing
		f.play(2)
		f.state, f.standing = old, standing
		f.unmask(3) // the one failure that the charter allows
		f.wantUntrained(f.offer(4, standing, old.Model), old.Model, term("verify.failures"), "1 step in 3 rounds", "the charter allows 1")
		if f.charter.Verifies() {
			wantText(f.t, f.show(f.offer(4, charter.Standing{}, zeros(4)), "c1", zeros(4)), term("verify.failures"), "0 steps in 3 rounds")
		}
	})
}

// evaluate returns why c1 declines to evaluate a model, or "".
func (f *forger) evaluate(round int, from charter.Standing, model fl.Parameters) string {
	task := f.offerOf(stage.Attempt{Round: round, Model: model, Evaluate: true}, from).task
	task.Seed = f.charter.Seed(round, "c1")
	_, reason := f.put("c1", wire.KindEvaluate, task, must(tensor.Encode(model, nil))...)
	return reason
}

// Two evaluations of one model, with and without a site, give that site's metrics. No round has to fail for it.
func TestCheatByEvaluatingAModelAgain(t *testing.T) {
	forge(t, func(f *forger) {
		f.play(1)
		old, standing := f.state.Model, f.standing
		if reason := f.evaluate(1, standing, old); reason != "" {
			f.t.Fatalf("an honest evaluation is refused: %s", reason)
		}
		f.play(2)
		if reason := f.evaluate(2, standing, old); f.charter.Verifies() {
			wantText(f.t, reason, term("verify"), "evaluation of round 2", "not from that round")
		} else if reason != "" {
			f.t.Error(reason)
		}

		f.play(3)
		f.play(4)
		if reason := f.evaluate(5, f.standing, f.state.Model); reason != "" {
			f.t.Errorf("a study whose last round has failed ends without an evaluation: %s", reason)
		}
	})
}

// ranges returns those that the forger's next round has.
func (f *forger) ranges() quantize.Ranges {
	var bounds struct{ Ranges quantize.Ranges }
	_ = json.Unmarshal(f.standing.Bounds, &bounds) // there are none at first, or without verify
	return bounds.Ranges
}
