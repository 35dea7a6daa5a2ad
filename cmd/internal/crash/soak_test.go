//go:build unix

package crash

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

var (
	longSoak = flag.Bool("soak", false, "play the 300 rounds of docs/figures/scale.md, and not 16")
	soakSeed = flag.Uint64("soak-seed", 1, "draw the soak's victims and their moments from this")
)

// The soak's study. Its budget is by example, since one by client hides any one site's update by
// design, and so would hide its loss.
const (
	soakSites, soakSurvivors      = 5, 3
	soakDecryptors, soakThreshold = 4, 3
	soakEpsilon                   = 100
	siteExamples                  = 50_000
	soakRows, soakColumns         = 128, 256 // a matrix, since a compact run rounds no vector of this size
	soakValues                    = soakRows * soakColumns

	// calmRounds at the end have no kills, so that every node is there to hear the server's bye.
	calmRounds = 3
)

const roleServer fl.Role = "server"

// A service is a command that an operator keeps running.
type service struct {
	role    fl.Role
	name    string
	command []string
	lives   []*process
}

func (s *service) now() *process { return s.lives[len(s.lives)-1] }

// A death is one kill, with the latest round whose task the server had sent.
type death struct {
	role  fl.Role
	name  string
	round int
}

// A soak is a chartered, private and compact study, and the operator who kills and restarts its processes.
type soak struct {
	study
	rounds   int
	charter  *charter.Charter
	journal  string // the trainers' folder, which is none of the product's
	witness  *witness
	services []*service // the server first, and then the sites

	deaths []death
	gauges []*gauge
}

func TestSoak(t *testing.T) {
	t.Parallel()
	rounds := 16
	if *longSoak {
		rounds = 300
	}
	s := newSoak(t, rounds)
	s.operate(rand.New(rand.NewPCG(*soakSeed, 0)))
	s.logKills()
	t.Run("models", s.testModels)
	t.Run("budgets", s.testBudgets)
	t.Run("disk", s.testDisk)
	t.Run("growth", s.testGrowth)
}

func newSoak(t *testing.T, rounds int) *soak {
	s := &soak{study: newStudy(t, soakSites, 0), rounds: rounds, journal: t.TempDir(), witness: newWitness(t)}
	must(t, tensor.Save(s.path("first"), fl.Parameters{tensor.Zeros("w", tensor.Float32, []int{soakRows, soakColumns})}))
	must(t, os.Mkdir(s.path("tmp"), 0o777))
	roster := read(t, s.path("roster"))
	for i := range soakDecryptors {
		roster = append(roster, s.run(flClient, "keygen", "--role", "decryptor", "--name", fmt.Sprint("decryptor-", i))...)
	}
	must(t, os.WriteFile(s.path("roster"), roster, 0o666))
	terms := s.agree(fmt.Sprintf("--rounds %d --min-survivors %d --threshold %d --compact --epsilon %d --dp-metric loss=0:1 --evaluate-every 5 "+
		"--dp-unit example --dp-sample-rate 1 --dp-examples %d --dp-clip 1 --lr 1", rounds, soakSurvivors, soakThreshold, soakEpsilon, soakSites*siteExamples))
	var err error
	s.charter, err = fl.LoadCharter(s.path("charter"))
	must(t, err)

	// With a low GOGC, a process's memory follows its live heap closely.
	environment := []string{"env", "TMPDIR=" + s.path("tmp"), "GOGC=25"}
	add := func(role fl.Role, name string, words ...string) {
		s.services = append(s.services, &service{role: role, name: name, command: slices.Concat(environment, words, terms)})
	}
	address := quietAddress(t)
	node := func(role fl.Role, name string, words ...string) {
		add(role, name, slices.Concat([]string{flClient}, words, []string{"--identity", s.path(name + ".key"), "--server", s.witness.watch(name, "ws://"+address)})...)
	}
	add(roleServer, "server", flServer, "serve", "--init", s.path("first"), "--out", s.path("run"), "--resume",
		"--listen", address, "--status", "127.0.0.1:0", "--retry-pause", "10ms")
	for i := range soakSites {
		node(fl.RoleClient, siteName(i), "train", "--exec", trainerCommand(t, s.journal, i), "--exec-clips-examples")
	}
	for i := range soakDecryptors {
		node(fl.RoleDecryptor, fmt.Sprint("decryptor-", i), "decrypt")
	}
	return s
}

func siteName(site int) string { return fmt.Sprint("site-", site) }

// operate takes the study to its end, and strikes in every second or third round. The relays let the
// server get one round ahead at most, so a seed gives the same kills on any machine.
func (s *soak) operate(dice *rand.Rand) {
	for _, v := range s.services {
		v.lives = append(v.lives, start(s.t, v.command...))
	}
	for round, next := 1, 1; round <= s.rounds-calmRounds; round++ {
		s.witness.allow(round + 1)
		s.await(fmt.Sprint("round ", round), func() bool { return s.witness.latest() >= round })
		if round == next {
			s.strike(dice, round)
			next += 2 + dice.IntN(2)
		}
		s.measure(round)
	}
	s.await("every node's return", func() bool { return s.witness.welcomed() == len(s.services)-1 })
	s.witness.allow(s.rounds)
	for _, v := range s.services {
		v.now().exits(0)
	}
}

// strike kills some services at one moment of a round, and starts them again. One time in five it
// kills them once more, while they start.
func (s *soak) strike(dice *rand.Rand, round int) {
	var victims []*service
	for _, v := range s.services {
		chance := 0.2
		if v.role == roleServer {
			chance = 0.5
		}
		if dice.Float64() < chance && !s.spares(v, round) {
			victims = append(victims, v)
		}
	}
	sleep := func(most time.Duration) { time.Sleep(time.Duration(dice.Float64() * float64(most))) }
	span := s.witness.pace()
	for range 1 + dice.IntN(5)/4 {
		sleep(span)
		for _, v := range victims {
			v.now().kill()
			v.now().exits(killed)
			s.witness.forget(v)
			s.deaths = append(s.deaths, death{v.role, v.name, s.witness.latest()})
		}
		sleep(span / 2)
		for _, v := range victims {
			v.lives = append(v.lives, start(s.t, v.command...))
		}
		span = 40 * time.Millisecond
	}
}

// spares gives each role one life of half the run: a site and a decryptor that outlive many servers,
// and then a server that outlives many nodes.
func (s *soak) spares(v *service, round int) bool {
	if round <= s.rounds/2 {
		return strings.HasSuffix(v.name, "-0")
	}
	return v.role == roleServer
}

// await fails if the study stalls, or if any process ends by itself.
func (s *soak) await(what string, done func() bool) {
	for deadline := time.Now().Add(patience); !done(); time.Sleep(time.Millisecond) {
		for _, v := range s.services {
			select {
			case <-v.now().done:
				s.t.Fatalf("before %s, %s ended with %v:\n%s", what, v.name, v.now().cmd.ProcessState, v.now().output())
			default:
			}
		}
		if time.Now().After(deadline) {
			s.t.Fatalf("the study stalls before %s:\n%s", what, s.services[0].now().output())
		}
	}
}

func (s *soak) logKills() {
	byRole, byName := map[fl.Role]int{}, map[string]int{}
	for _, d := range s.deaths {
		byRole[d.role]++
		byName[d.name]++
	}
	s.t.Logf("%d rounds, and the kills %v, or by name %v", s.rounds, byRole, byName)
	if len(byRole) < 3 {
		s.t.Error("a role was never killed: take another seed")
	}
}

// A forgery is a wrong input for a check, and a part of the error that it must cause.
type forgery[E any] struct {
	want  string
	forge func(*E)
}

// holds wants a check to pass the evidence, and to fail each forgery of it. gather must return a new copy.
func holds[E any](t *testing.T, gather func() E, check func(E) (summary string, err error), forgeries map[string]forgery[E]) {
	t.Helper()
	summary, err := check(gather())
	must(t, err)
	t.Log(summary)
	for name, f := range forgeries {
		evidence := gather()
		f.forge(&evidence)
		if _, err := check(evidence); err == nil || !strings.Contains(err.Error(), f.want) {
			t.Errorf("with %s the check gives %v, want %q", name, err, f.want)
		}
	}
}
