package fl_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Site c5 is the victim. Its update is 5 in every value, and the mean of all five is 55/15.
const (
	victim    = "c5"
	itsUpdate = 5
	meanOfAll = 55.0 / 15
)

// readAlone opens the victim's upload with a committee that is all the cheater's.
func (c *cheater) readAlone(p *plot, members ...string) {
	c.t.Helper()
	survivors := []string{victim, "x1", "x2", "x3"}
	for _, name := range survivors[1:] {
		p.stuff(name)
	}
	sum, _ := c.open(p, survivors, members...)
	c.wantMean(p, itsUpdate, sum, nil)
}

func TestCheatWithItsOwnCommittee(t *testing.T) {
	cheat(t, func(c *cheater) {
		c.pins = fl.NodeConfig{}
		names := []string{"x1", "x2", "x3", "x4"}
		var strangers, twice, borrowed, stale []seat
		for i, name := range names {
			c.allies[name] = must(secagg.NewDecryptor())
			key := c.allies[name].PublicKey()
			_, stranger, _ := ed25519.GenerateKey(nil)
			strangers = append(strangers, c.seatFor(stranger, key))
			twice = append(twice, c.seatFor(c.secret(committee[3+i/2]), key))
			borrowed = append(borrowed, seat{key, c.seats(committee[i])[0].proof})
			// A member's key from a run without the charter, in which it answers anything.
			stale = append(stale, seat{key, wire.SignKey(c.secret(committee[i]), wire.RoleDecryptor, key).Credential})
		}
		for _, seats := range [][]seat{strangers, twice, borrowed, stale} {
			p := c.plot(1, func(p *plot) { p.seats = seats })
			if c.chartered {
				wantText(c.t, c.train(p, victim), term("committee.members"))
				continue
			}
			c.trainAll(p, victim)
			c.readAlone(p, names...)
		}
	})
}

func TestCheatWithALowerThreshold(t *testing.T) {
	cheat(t, func(c *cheater) {
		c.pins = fl.NodeConfig{}
		p := c.plot(1, func(p *plot) { p.seats, p.settings.Threshold = c.seats("d4", "d5"), 2 })
		if !c.chartered {
			c.trainAll(p, victim)
			c.readAlone(p, "d4", "d5")
			return
		}
		wantText(c.t, c.train(p, victim), term("committee.threshold"), "the round has 2, and the charter has 4")
		for name, weaken := range map[string]func(*plot){
			"committee.threshold": func(p *plot) { p.settings.Threshold = 3 },
			"aggregation.packing": func(p *plot) { p.settings.Packing = 2 },
			"min-survivors":       func(p *plot) { p.settings.MinSurvivors = 2 },
			"aggregation.bits":    func(p *plot) { p.settings.Bits, p.settings.FixedRange = 4, 1 },
		} {
			wantText(c.t, c.train(c.plot(1, weaken), victim), term(name))
		}
	})
}

func TestCheatByRepeatingARound(t *testing.T) {
	for _, restart := range []bool{false, true} {
		t.Run(fmt.Sprint("restart=", restart), func(t *testing.T) {
			cheat(t, func(c *cheater) {
				first := c.plot(1)
				c.trainAll(first, sites...)
				all, _ := c.open(first, sites, committee...)
				c.wantMean(first, meanOfAll, all, nil)
				if restart {
					c.killAll()
				}

				second := c.plot(1)
				if c.chartered {
					for _, name := range sites {
						wantText(c.t, c.train(second, name), term("rounds"), "ledger")
					}
					return
				}
				c.trainAll(second, sites[:4]...)
				others, _ := c.open(second, sites[:4], committee...)
				c.wantMean(first, itsUpdate, all, others)
			})
		})
	}
}

func TestCheatBySplittingTheSurvivors(t *testing.T) {
	cheat(t, func(c *cheater) {
		p := c.plot(1)
		c.trainAll(p, sites...)
		all, _ := c.open(p, sites, "d1", "d2", "d4", "d5")
		c.wantMean(p, meanOfAll, all, nil)
		others, refusals := c.open(p, sites[:4], committee...)
		if len(refusals) != 2 {
			c.t.Errorf("d1 and d2 should refuse, and d3 cannot know: %q", refusals)
		}
		if !c.chartered {
			c.wantMean(p, itsUpdate, all, others)
		} else if others != nil {
			c.t.Error("a second sum opened")
		}
	})
}

// A roster of eight could be split into two sums of four. Forged uploads stand in for three more sites.
func TestCheatByAskingAboutTwoSumsOfOneRound(t *testing.T) {
	cheat(t, func(c *cheater) {
		first, second := c.plot(1), c.plot(1)
		c.trainAll(first, sites[:4]...)
		c.trainAll(second, victim)
		for _, name := range sites[:3] {
			c.forge(second, name)
		}
		if sum, _ := c.open(first, sites[:4], committee...); sum == nil {
			c.t.Fatal("the first sum did not open")
		}
		sum, refusals := c.open(second, append(sites[:3:3], victim), committee...)
		if !c.chartered {
			c.wantMean(second, itsUpdate, sum, nil)
		} else if wantText(c.t, refusals, term("rounds"), "ledger"); sum != nil {
			c.t.Error("a second sum opened")
		}
	})
}

// forge adds an upload of zeros that a site has signed.
func (c *cheater) forge(p *plot, name string) { c.forgeAs(p, name, c.secret(name)) }

func (c *cheater) forgeAs(p *plot, name string, identity ed25519.PrivateKey) {
	p.stuff(name)
	stamp := must(secagg.StampOf(p.uploads[name]))
	if p.proofs[name] = wire.SignKey(identity, wire.RoleClient, stamp.Client()).Credential; c.chartered {
		p.proofs[name] = c.sign(identity, "upload", p.turn(), stamp[:])
	}
}

func TestCheatWithASurvivorThatSentNothing(t *testing.T) {
	cheat(t, func(c *cheater) {
		earlier, p := c.plot(1), c.plot(2)
		c.trainAll(earlier, sites[:3]...)
		c.trainAll(p, victim)
		label := p.round.Label()
		for _, name := range sites[:3] { // their old uploads, under the new label
			p.uploads[name], p.proofs[name] = slices.Concat([]byte{1, 2}, label[:], earlier.uploads[name][2+32:]), earlier.proofs[name]
		}
		survivors := append(sites[:3:3], victim)
		_, refusals := c.open(p, survivors, "d1")
		if !c.chartered {
			if len(refusals) != 0 {
				c.t.Errorf("d1 should have answered for a sum with one true upload: %s", refusals)
			}
			return
		}
		wantText(c.t, refusals, term("min-survivors"), "has not signed an upload to this sum")

		_, stranger, _ := ed25519.GenerateKey(nil)
		for want, identity := range map[string]ed25519.PrivateKey{"counted twice": c.secret("c1"), "not on the roster": stranger} {
			for _, name := range sites[:3] {
				c.forgeAs(p, name, identity)
			}
			_, refusals = c.open(p, survivors, "d1")
			wantText(c.t, refusals, want)
		}
	})
}

// obedient learns nothing if its task says so, as a real trainer may with no epochs or no time.
func (c *cheater) obedient(idle func(context.Context, fl.Task, string) bool) {
	for i, name := range sites {
		c.trainers[name] = trainer{fit: func(ctx context.Context, task fl.Task) (fl.Update, error) {
			if !idle(ctx, task, name) {
				shift(task.Parameters, func() float64 { return float64(i + 1) })
			}
			return fl.Update{Parameters: task.Parameters, NumExamples: 1}, nil
		}}
	}
}

// wantSingledOut fails the test unless all sites upload, and their mean shows the victim alone.
func (c *cheater) wantSingledOut(p *plot) {
	c.t.Helper()
	c.trainAll(p, sites...)
	sum, _ := c.open(p, sites, committee...)
	c.wantMean(p, float64(must(tensor.Values[float32](p.model[0]))[0])+itsUpdate/5.0, sum, nil)
}

func TestCheatWithSeeds(t *testing.T) {
	cheat(t, func(c *cheater) {
		c.obedient(func(_ context.Context, task fl.Task, _ string) bool { return task.Seed == 0 })
		p := c.plot(1, func(p *plot) { p.seed = func(name string) uint64 { return map[string]uint64{victim: 7}[name] } })
		if c.chartered {
			wantText(c.t, c.train(p, "c1"), term("id"), "seed is 0")
		} else {
			c.wantSingledOut(p)
		}
	})
}

func TestCheatWithConfigs(t *testing.T) {
	cheat(t, func(c *cheater) {
		c.obedient(func(_ context.Context, task fl.Task, name string) bool { return task.Config["only"] != name })
		p := c.plot(1, func(p *plot) { p.task.Config = []byte(`{"lr":0.5,"only":"c5"}`) })
		if !c.chartered {
			c.wantSingledOut(p)
			return
		}
		wantText(c.t, c.train(p, "c1"), term("config"), `"only"`)
		for _, config := range []string{`{"lr":0.0}`, `{}`, ``} {
			wantText(c.t, c.train(c.plot(1, func(p *plot) { p.task.Config = []byte(config) }), "c1"), term("config"), `"lr"`)
		}
	})
}

func TestCheatWithModels(t *testing.T) {
	cheat(t, func(c *cheater) {
		c.obedient(func(_ context.Context, task fl.Task, name string) bool {
			return floats(task.Parameters[0])[0] == 1 && name != victim
		})
		p := c.plot(1, func(p *plot) { shift(p.model, func() float64 { return 1 }) })
		if c.chartered {
			wantText(c.t, c.train(p, "c1"), term("model.first"))
			wantText(c.t, c.train(c.plot(2, func(p *plot) { p.model = zeros(5) }), "c1"), term("model.shapes"))
			integers := fl.Parameters{tensor.Zeros("w", tensor.Int64, []int{4})}
			wantText(c.t, c.train(c.plot(2, func(p *plot) { p.model = integers }), "c1"), term("model.shapes"))
		} else {
			c.wantSingledOut(p)
		}

		// Under one label, sites cannot be shown different models or configs, charter or not.
		p = c.plot(2)
		shift(p.model, func() float64 { return 1 })
		wantText(c.t, c.train(p, "c1"), "another model, config or layout")
		p = c.plot(2)
		p.task.Config = []byte(`{"lr":0.0}`)
		wantText(c.t, c.train(p, "c1"), "another model, config or layout")
	})
}

// Each site lowers its weight to fit the bound, and all but the smallest change round it to zero.
func TestCheatWithATinyBound(t *testing.T) {
	cheat(t, func(c *cheater) {
		const weightStep = 0x1p-133
		p := c.plot(1, func(p *plot) { p.ranges = quantize.Ranges{"w": {Bound: 1.5 * weightStep}} })
		if !c.chartered {
			c.trainAll(p, sites...)
			sum, _ := c.open(p, sites, committee...)
			c.wantMean(p, 1, sum, nil) // the update of c1
			return
		}
		wantText(c.t, c.train(p, "c2"), term("min-survivors"), "count for nothing")

		// A crafted model might make the changes huge instead.
		c.trainers["c3"] = stepper(3).after(func(u *fl.Update) { shift(u.Parameters, func() float64 { return 1e30 }) })
		p = c.plot(1, func(p *plot) { p.ranges = quantize.Ranges{"w": {Bound: 0x1p-60}} })
		wantText(c.t, c.train(p, "c3"), "would not count")
	})
}

// Under a coarse bound, a site sends 1 only where its rounding noise is nearly 1/2. A server that
// can repeat the noise thus knows whose value each 1 in the sum is.
func TestCheatByKnowingTheRoundingNoise(t *testing.T) {
	model := zeros(4096)
	cheat(t, func(c *cheater) {
		c.terms.Model, c.terms.Aggregation.Bits = charter.ModelOf(model), 16
		if c.charter = must(charter.New(c.terms)); c.chartered {
			c.impostor.charter = c.digest()
		}
		p := c.plot(1, func(p *plot) { p.model, p.settings.Bits, p.ranges = model, 16, quantize.Ranges{"w": {Bound: 1e6}} })
		c.trainAll(p, sites...)
		sum, _ := c.open(p, sites, committee...)

		guess := make([]int32, len(sum))
		for i, name := range sites {
			u := must(c.trainers[name].Fit(c.t.Context(), fl.Task{Parameters: zeros(4096)}))
			for j, x := range must(p.layout.Encode(nil, quantize.Update{Tensors: u.Parameters, Weight: float64(i + 1), Seed: p.seed(name) + 1<<32})) {
				guess[j] += x
			}
		}
		if known := slices.Equal(sum, guess); sum == nil || known == c.chartered {
			c.t.Errorf("the server knows every site's noise: %v", known)
		}
	})
}

func TestCheatWithDeadlines(t *testing.T) {
	cheat(t, func(c *cheater) {
		p := c.plot(1)
		p.task.TimeoutMillis /= 2
		if reason := c.train(p, "c1"); c.chartered == (reason == "") {
			c.t.Errorf("a deadline of its own got the reply %q", reason)
		}
	})
}

func TestCheatWithRoundsPastTheLast(t *testing.T) {
	cheat(t, func(c *cheater) {
		for _, round := range []int{3, 0} {
			p := c.plot(round)
			if c.chartered {
				wantText(c.t, c.train(p, victim), term("rounds"), "the charter has 1 to 2")
				continue
			}
			c.trainAll(p, sites...)
			sum, _ := c.open(p, sites, committee...)
			c.wantMean(p, meanOfAll, sum, nil)
		}
	})
}

func TestCheatWithNoSecureAggregation(t *testing.T) {
	cheat(t, func(c *cheater) {
		c.pins, c.trainers[victim] = fl.NodeConfig{}, initializer{c.trainers[victim].(trainer), zeros(4)}
		task := wire.Task{Round: 1, TimeoutMillis: patience.Milliseconds(), Aggregation: "none"}
		model := must(tensor.Encode(zeros(4), nil))
		first, noModel := c.put(victim, wire.KindInit, task)
		_, noEvaluation := c.put(victim, wire.KindEvaluate, task, model...)
		update, noUpdate := c.put(victim, wire.KindFit, task, model...)
		if c.chartered {
			wantText(c.t, noModel, term("model.first"))
			wantText(c.t, noEvaluation, term("aggregation"))
			wantText(c.t, noUpdate, term("aggregation"))
			task = c.plot(1).task
			task.Offer = task.Offer[5+5*96:]
			_, reason := c.put(victim, wire.KindFit, task, model...)
			wantText(c.t, reason, "not made under a charter")
			return
		}
		tensors, _, err := tensor.Decode(update)
		if wantAll(c.t, must(tensor.Values[float32](must(tensors, err)[0])), itsUpdate); first == nil || noEvaluation != "" {
			c.t.Errorf("the victim refused: %q, %q", noModel, noEvaluation)
		}
	})
}

func TestCheatByProbingForFailures(t *testing.T) {
	cheat(t, func(c *cheater) {
		probes := 0
		c.trainers[victim] = trainer{fit: func(context.Context, fl.Task) (fl.Update, error) {
			if probes++; probes == 1 {
				return fl.Update{}, errors.New("the loss is NaN")
			}
			panic("out of range")
		}}
		for _, round := range []int{1, 1, 2, 2} {
			c.train(c.plot(round), victim)
		}
		if want := map[bool]int{false: 4, true: 2}[c.chartered]; probes != want {
			c.t.Errorf("the trainer was probed %d times in two rounds, want %d", probes, want)
		}
	})
}

// hangUp drops a node's connection, and waits for it to come back.
func (c *cheater) hangUp(name string) {
	c.guests[name].conn.Close()
	c.guests[name] = c.impostor.welcome()
}

func TestCheatByAskingForAnUploadAgain(t *testing.T) {
	cheat(t, func(c *cheater) {
		p := c.plot(1)
		c.trainAll(p, victim)
		first := p.uploads[victim]
		c.hangUp(victim)
		c.trainAll(p, victim)
		if same := bytes.Equal(p.uploads[victim], first); same != c.chartered {
			c.t.Errorf("the second upload is the first one's bytes: %v", same)
		}
		if c.chartered {
			c.nodes[victim].kill()
			delete(c.nodes, victim)
			wantText(c.t, c.train(p, victim), term("rounds"))
		}
	})
}

func TestTrainingThatWasCutShortIsNeverUploaded(t *testing.T) {
	cheat(t, func(c *cheater) {
		started, first := make(chan struct{}), true
		c.obedient(func(ctx context.Context, _ fl.Task, name string) bool {
			if name != victim {
				return true
			}
			if first {
				first = false
				close(started)
				<-ctx.Done()
			}
			return ctx.Err() != nil
		})
		p := c.plot(1)
		task := p.task
		task.Seed = p.seed(victim)
		c.guest(victim).send(wire.KindFit, 1, task, must(tensor.Encode(p.model, nil))...)
		<-started
		c.hangUp(victim)
		c.wantSingledOut(p)
	})
}

func TestCheatByCancellingToTryAnotherModel(t *testing.T) {
	cheat(t, func(c *cheater) {
		started := make(chan struct{})
		c.trainers[victim] = c.trainers[victim].(trainer).before(func(ctx context.Context, task fl.Task) {
			if floats(task.Parameters[0])[0] == 0 {
				started <- struct{}{}
				<-ctx.Done()
			}
		})
		p := c.plot(2)
		task := p.task
		task.Seed = p.seed(victim)
		for range 2 {
			c.guest(victim).send(wire.KindFit, 1, task, must(tensor.Encode(p.model, nil))...)
			<-started
			c.hangUp(victim)
		}
		other := c.plot(2, func(p *plot) { shift(p.model, func() float64 { return 1 }) })
		if !c.chartered {
			c.trainAll(other, victim)
			return
		}
		wantText(c.t, c.train(other, victim), term("rounds"), "ledger")
		wantText(c.t, c.train(p, victim), term("rounds"), "ledger")
	})
}

func TestCheatByRelayingAHello(t *testing.T) {
	cheat(t, func(c *cheater) {
		// The victim also belongs to another study, whose honest server the cheater dials.
		config := fl.ServerConfig{Rounds: 1, Roster: c.pins.Roster}
		other := c.terms
		if other.ID = ""; c.chartered {
			config = fl.ServerConfig{Charter: must(charter.New(other)), Parameters: zeros(4)}
		}
		honest := serve(c.t, config)
		relay := honest.dial()
		c.impostor.nonce = relay.nonce
		hello := c.guest(victim).hello
		if !c.chartered {
			relay.send(wire.KindHello, 0, hello)
			relay.expect(wire.KindWelcome, nil)
			eventually(c.t, "the cheater to pass for the victim", func() bool { return honest.joined(victim) })
			return
		}
		digest := config.Charter.Digest()
		hello.Charter = digest[:]
		relay.send(wire.KindHello, 0, hello)
		wantText(c.t, relay.reason(wire.KindBye), "did not prove")

		// Nor can it pose as that study's server, to get a hello for that charter.
		posing := newImpostorOver(c.t, true)
		other.Server = charter.Address{URL: "wss://fl.example.org", Certificate: fl.Fingerprint([]byte("the honest server's"))}
		node := c.node(victim, posing.url)
		node.Charter = must(charter.New(other))
		if wantText(c.t, join(c.t, stepper(5), node).end(), "wrong certificate"); len(posing.conns) != 0 {
			c.t.Error("the victim dialled a server that its charter does not name")
		}
	})
}
