package fl_test

import (
	"context"
	"flag"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/fl/robust"
	"github.com/nfsa-fl/nfsa/internal/drill"
	"github.com/nfsa-fl/nfsa/privacy"
)

var writeGroupsFixture = flag.String("write-groups-fixture", "", "write a run that has named a client to this new folder")

// noisy uploads random residues in place of its updates and evaluations.
type noisy struct{ trainer }

func (noisy) Spoil(upload drill.Upload) { upload.Scramble() }

// grouped has a committee of three, with one answer to spare, and little to sum.
func grouped(rounds, clients int, a fl.NFSA) fl.ServerConfig {
	a.Decryptors, a.MaxMetrics = 3, 2
	return fl.ServerConfig{Rounds: rounds, Parameters: zeros(2), MinClients: clients, Aggregation: a}
}

// joinAmong adds steppers of 1 as c1, c2 and so on, and then the others in the last places.
func (f *federation) joinAmong(clients int, others ...fl.Trainer) {
	for i := range clients {
		var tr fl.Trainer = stepper(1)
		if place := i - clients + len(others); place >= 0 {
			tr = others[place]
		}
		f.join(fmt.Sprint("c", i+1), tr)
	}
}

func playGroups(t *testing.T, config fl.ServerConfig, others ...fl.Trainer) *federation {
	f := serve(t, config)
	f.seat(3)
	f.joinAmong(config.MinClients, others...)
	return f
}

func near(got float32, want float64) bool { return math.Abs(float64(got)-want) < 1e-3 }

func namedIn(s fl.Status) (names []string) {
	for _, n := range s.Groups.Named {
		names = append(names, n.Name)
	}
	return names
}

func TestNoiseEndsARunWithoutGroups(t *testing.T) {
	t.Parallel()
	config := grouped(15, 3, fl.NFSA{})
	config.MaxFailures = 2
	wantText(t, playGroups(t, config, noisy{stepper(1)}).end(), "2 rounds in a row failed")
}

func TestNoisyClientsAreNamedAndNoRoundIsLost(t *testing.T) {
	t.Parallel()
	for _, want := range [][]string{{"c12"}, {"c11", "c12"}} {
		t.Run(fmt.Sprint(len(want)), func(t *testing.T) {
			t.Parallel()
			const rounds = 8
			f := playGroups(t, grouped(rounds, 12, fl.NFSA{Groups: 4}), slices.Repeat([]fl.Trainer{noisy{stepper(1)}}, len(want))...)
			model, s := f.finish(), f.server.Status()
			if !near(model[0], rounds) || s.Totals.Failed != 0 || !slices.Equal(namedIn(s), want) || s.Totals.Groups.Failed < 7 {
				t.Errorf("model %v, totals %+v, groups %+v", model, s.Totals, s.Groups)
			}
			first, last := f.reports[0], f.reports[rounds-1]
			if g := last.Groups; last.Sampled != 12-len(want) || g.Dealt != 3 || g.Passed != 3 || *first.Loss != 1 || first.NumExamples != 0 {
				t.Errorf("the first round %+v, and the last %+v with %+v", first, last, g)
			}
			wantText(t, first.Groups.Lost, "c12", "failed the checks")
			wantText(t, f.log, "client named", "name=c12")
		})
	}
}

func TestRobustStrategiesTakeTheMeansOfGroups(t *testing.T) {
	t.Parallel()
	liar := stepper(1_000_000)
	for name, c := range map[string]struct {
		strategy fl.UpdateStrategy
		others   []fl.Trainer
		want     float64
	}{
		"the mean":     {nil, []fl.Trainer{liar}, 1_000_009.0 / 10},
		"median":       {robust.Median(), []fl.Trainer{liar}, 1},
		"trimmed-mean": {must(robust.TrimmedMean(0.2)), []fl.Trainer{liar}, 1},
		"krum":         {must(robust.Krum(1)), []fl.Trainer{liar}, 1},
		// Four groups are too few for one bad node, but that one is in the fifth.
		"krum, less a group": {must(robust.Krum(1)), []fl.Trainer{noisy{liar}}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := playGroups(t, grouped(1, 10, fl.NFSA{Groups: 5, MinSurvivors: 2, Strategy: c.strategy}), c.others...)
			if got := f.finish()[0]; !near(got/float32(c.want), 1) || *f.reports[0].Loss != 1 {
				t.Errorf("the model has %v, want %v; the loss is %v", got, c.want, *f.reports[0].Loss)
			}
		})
	}
}

// Lost groups must not leave an attacker's to decide, nor a trimmed mean with nothing to cut.
func TestRobustStrategiesWithLostGroups(t *testing.T) {
	t.Parallel()
	liar, absent := stepper(1_000_000), stepper(1)
	absent.fit = func(context.Context, fl.Task) (fl.Update, error) { return fl.Update{}, fl.Decline("it is away") }
	for name, c := range map[string]struct {
		strategy fl.UpdateStrategy
		absent   int
		words    string
	}{
		"trimmed-mean": {must(robust.TrimmedMean(0.2)), 1, "<nil>"},
		"median":       {robust.Median(), 5, "of 5 groups have passed, and a robust strategy needs 3"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			for { // until a deal has left some group whole
				others := append(slices.Repeat([]fl.Trainer{absent}, c.absent), liar)
				f := playGroups(t, grouped(1, 10, fl.NFSA{Groups: 5, MinSurvivors: 2, Strategy: c.strategy}), others...)
				if err := f.end(); f.reports[0].Groups.Passed > 0 {
					if wantText(t, err, c.words); floats(f.model[0])[0] > 1.001 {
						t.Errorf("the model is %v", floats(f.model[0]))
					}
					return
				}
			}
		})
	}
}

func TestGroupsWithOtherSettings(t *testing.T) {
	t.Parallel()
	for name, a := range map[string]fl.NFSA{"bits": {Bits: 20}, "fixed range": {FixedRange: 8}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			a.Groups, a.MinSurvivors = 2, 2
			config := grouped(2, 4, a)
			config.Strategy = must(fedavg.FedAvgM(fedavg.ServerMomentum(0.5)))
			// Each round's mean is 2, whatever the examples.
			if got := playGroups(t, config, stepper(5)).finish()[0]; !near(got, 2+3) {
				t.Errorf("the model has %v", got)
			}
		})
	}
}

func TestADropoutCostsItsGroupAndIsNoEvidence(t *testing.T) {
	t.Parallel()
	absent := stepper(1)
	absent.fit = func(context.Context, fl.Task) (fl.Update, error) { return fl.Update{}, fl.Decline("busy") }
	f := playGroups(t, grouped(1, 6, fl.NFSA{Groups: 2}), absent)
	if got, g := f.finish()[0], f.reports[0].Groups; !near(got, 1) || g.GroupTotals != (fl.GroupTotals{Passed: 1, Short: 1}) {
		t.Errorf("the model has %v, and the groups are %+v", got, g)
	}
}

func TestPinsApplyToEachGroup(t *testing.T) {
	t.Parallel()
	var roster strings.Builder
	s := newStudy(t, 7, 3)
	for name, id := range s.identities {
		fmt.Fprintln(&roster, id.RosterLine(map[byte]fl.Role{'c': fl.RoleClient, 'd': fl.RoleDecryptor}[name[0]]))
	}
	config := grouped(1, 7, fl.NFSA{Groups: 2})
	config.Roster = must(fl.ParseRoster(roster.String()))
	f := serve(t, config)
	for name, id := range s.identities {
		if node := (fl.NodeConfig{Server: f.url, Identity: id, Roster: config.Roster}); name[0] == 'c' {
			join(t, stepper(1), node)
		} else {
			node.MinSurvivors = map[string]int{"d1": 4, "d2": 4}[name]
			decrypt(t, node)
		}
	}
	f.finish()
	if g := f.reports[0].Groups; g.GroupTotals != (fl.GroupTotals{Passed: 1, Unanswered: 1}) {
		t.Fatalf("%+v", g)
	}
	wantText(t, f.reports[0].Groups.Lost, "only 1 of 3 decryptors", "unmasks no less than 4")
}

func TestGroupsUnderACharter(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 9, 4, func(terms *charter.Terms) {
		terms.Rounds, terms.Aggregation.Groups, terms.Aggregation.MaxMetrics = 1, 3, 2
	})
	config := s.server()
	config.Aggregation = fl.NFSA{Strategy: robust.Median()}
	f := serve(t, config)
	for i := 1; i <= 4; i++ {
		decrypt(t, s.node(fmt.Sprint("d", i), f.url))
	}
	for i := 1; i <= 8; i++ {
		join(t, stepper(2), s.node(fmt.Sprint("c", i), f.url))
	}
	join(t, noisy{stepper(2)}, s.node("c9", f.url))
	if got, g := f.finish()[0], f.reports[0].Groups; !near(got, 2) || g.GroupTotals != (fl.GroupTotals{Passed: 2, Failed: 1}) {
		t.Errorf("the model has %v, and the groups are %+v", got, g)
	}
	config.Aggregation = fl.NFSA{Groups: 2}
	_, err := fl.NewServer(config)
	wantText(t, err, "the number of groups is 2, but the charter has 3")
}

func TestReleasedNodesAreRefusedInARunWithGroups(t *testing.T) {
	t.Parallel()
	f := serve(t, grouped(1, 6, fl.NFSA{Groups: 2}))
	for _, role := range []string{wire.RoleClient, wire.RoleDecryptor} {
		p := f.dial()
		p.send(wire.KindHello, 0, p.hello("old", role))
		wantText(t, p.reason(wire.KindBye), "groups", "upgrade nfsa")
	}
}

func TestSettingsThatRuleOutGroups(t *testing.T) {
	t.Parallel()
	two := fl.NFSA{Groups: 2}
	for want, config := range map[string]fl.ServerConfig{
		"need 6 clients a round, and there are 5": {Aggregation: two, ClientsPerRound: 5},
		"leave out enough":                        {Aggregation: two, Enough: 6},
		"need the whole noise":                    {Aggregation: two, Privacy: &privacy.Budget{Epsilon: 1}},
		"readmit clients when you resume":         {Aggregation: two, Readmit: []string{"c1"}},
		"cannot be compact":                       {Aggregation: fl.NFSA{Groups: 2, Compact: true}},
		"needs the means of 5 groups":             {Aggregation: fl.NFSA{Groups: 4, Strategy: must(robust.Krum(1))}},
		`"median" needs the means of 3`:           {Aggregation: fl.NFSA{Groups: 2, Strategy: robust.Median()}},
		`"trimmed-mean" needs the means of 5`:     {Aggregation: fl.NFSA{Groups: 4, Strategy: must(robust.TrimmedMean(0.2))}},
		"give it the means of groups":             {Aggregation: fl.NFSA{Strategy: robust.Median()}},
		"without groups no client is named":       {Aggregation: fl.NFSA{MaxAttackers: 1}},
	} {
		config.Rounds = 1
		_, err := fl.NewServer(config)
		wantText(t, err, want)
	}
}

func TestRunOfVersion4KeepsItsNamedClientUntilItIsReadmitted(t *testing.T) {
	t.Parallel()
	saved := func(dir string, rounds int) fl.ServerConfig {
		config := grouped(rounds, 8, fl.NFSA{Groups: 4, MinSurvivors: 2, MaxAttackers: 1})
		config.Dir = dir
		return config
	}
	if *writeGroupsFixture != "" {
		playGroups(t, saved(*writeGroupsFixture, 4), noisy{stepper(1)}).finish()
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, os.DirFS("testdata/run-v4")); err != nil {
		t.Fatal(err)
	}
	config := resumed(saved(dir, 5))
	config.Aggregation = fl.NFSA{}
	wantText(t, serve(t, config).end(), "it was started with groups")

	f := playGroups(t, resumed(saved(dir, 5)))
	if got, s := f.finish()[0], f.server.Status(); !near(got, 5) || f.reports[0].Sampled != 7 || !slices.Equal(namedIn(s), []string{"c8"}) || s.Totals.Groups.Failed != 4 {
		t.Errorf("the model has %v, and the status is %+v", got, s)
	}
	config = resumed(saved(dir, 6))
	config.Readmit = []string{"c9"}
	wantText(t, serve(t, config).end(), `no client "c9" to readmit: it has named ["c8"]`)
	config.Readmit = []string{"c8"}
	f = playGroups(t, config)
	if f.finish(); f.reports[0].Sampled != 8 || f.server.Status().Groups.Excluded != 0 || len(readHistory(t, dir)) != 6 {
		t.Errorf("%+v", f.reports)
	}
}

func TestPlantedClientsAreInEveryCohort(t *testing.T) {
	t.Parallel()
	config := grouped(4, 9, fl.NFSA{})
	config.ClientsPerRound, config.EvaluateEvery, config.Logger = 3, 4, new(journal).logger()
	server, listener := must(fl.NewServer(config)), listen(t)
	var fits atomic.Int32
	for i := range 9 {
		tr := stepper(1)
		if i == 0 {
			tr = tr.before(func(context.Context, fl.Task) { fits.Add(1) })
		}
		join(t, tr, fl.NodeConfig{Server: "ws://" + listener.Addr().String(), Name: fmt.Sprint("c", i)})
	}
	if must(server.Run(drill.Plant(deadline(t), []string{"c0"}), listener)); fits.Load() != 4 {
		t.Errorf("it trained in %d of 4 rounds", fits.Load())
	}
}
