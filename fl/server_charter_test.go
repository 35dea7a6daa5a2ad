package fl_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// A study is identities on disk, and a charter for them.
type study struct {
	dir        string
	identities map[string]*fl.Identity
	terms      charter.Terms
	charter    *charter.Charter
}

// newStudy has clients c1, c2 and so on, decryptors d1, d2 and so on, and two rounds of zeros(4).
func newStudy(t *testing.T, clients, decryptors int, amend ...func(*charter.Terms)) *study {
	s := &study{dir: t.TempDir(), identities: map[string]*fl.Identity{}}
	enrol := func(prefix string, n int) map[string]charter.Key {
		keys := map[string]charter.Key{}
		for i := 1; i <= n; i++ {
			id := must(fl.NewIdentity(fmt.Sprint(prefix, i)))
			if err := id.Save(filepath.Join(s.dir, id.Name()+".key")); err != nil {
				t.Fatal(err)
			}
			s.identities[id.Name()], keys[id.Name()] = id, id.Key()
		}
		return keys
	}
	s.terms = charter.Terms{Rounds: 2, Model: charter.ModelOf(zeros(4)), Clients: enrol("c", clients), Decryptors: enrol("d", decryptors)}
	for _, change := range amend {
		change(&s.terms)
	}
	s.charter = must(charter.New(s.terms))
	s.terms = s.charter.Terms()
	return s
}

func (s *study) node(name, url string) fl.NodeConfig {
	return fl.NodeConfig{Server: url, Identity: s.identities[name], Charter: s.charter}
}

func (s *study) joinSteppers(t *testing.T, url string, numbers ...int) (nodes []*node) {
	for _, i := range numbers {
		nodes = append(nodes, join(t, stepper(i), s.node(fmt.Sprint("c", i), url)))
	}
	return nodes
}

func (s *study) server() fl.ServerConfig {
	return fl.ServerConfig{Charter: s.charter, Parameters: zeros(4)}
}

func TestCharteredRunOverTLS(t *testing.T) {
	t.Parallel()
	secure, der := testCertificate()
	listener := listen(t)
	s := newStudy(t, 3, 0, func(terms *charter.Terms) {
		terms.Server = charter.Address{URL: "wss://" + listener.Addr().String(), Certificate: fl.Fingerprint(der)}
		terms.Config = map[string]any{"lr": 0.5}
	})
	config := s.server()
	config.TLS = secure
	f := serveWith(t, listener, config)

	var told fl.Task
	nodes := append(s.joinSteppers(t, "", 1, 2), join(t, stepper(3).before(func(_ context.Context, task fl.Task) { told = task }), s.node("c3", "")))
	wantAll(t, f.finish(), 2*threeSteppers)
	for _, n := range nodes {
		if err := n.end(); err != nil {
			t.Error(err)
		}
	}
	if told.Seed != s.charter.Seed(2, "c3") || told.Config["lr"] != 0.5 || f.reports[1].Loss == nil {
		t.Errorf("the trainer was told %+v, and the last report is %+v", told, f.reports[1])
	}
	wantText(t, f.server.Status().Charter, s.charter.Digest().String(), "at least 2 honest sites")
}

func TestAbsentMembersSeatStaysEmpty(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 4, 5)
	config := s.server()
	config.MinClients = 3
	f := serve(t, config)
	s.joinSteppers(t, f.url, 1, 2, 3)
	for _, name := range []string{"d2", "d3", "d4"} {
		decrypt(t, s.node(name, f.url))
	}
	f.await("the nodes", func(s fl.Status) bool { return s.Clients == 3 && s.Decryptors == 3 })
	if round := f.server.Status().Round; round != 0 {
		t.Fatalf("round %d began with three members, and clients to stand in", round)
	}
	decrypt(t, s.node("d5", f.url))
	wantAll(t, f.finish(), 2*threeSteppers)
	if c := f.reports[0].Committee; c.Size != 4 || c.Threshold != 4 {
		t.Errorf("the committee is %+v, want four seats and a threshold of four", c)
	}
}

func TestResumedServerGivesUpItsInterruptedRound(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 0, func(terms *charter.Terms) { terms.Rounds = 3 })
	config := s.server()
	config.Dir, config.MaxFailures = t.TempDir(), 1
	first := serve(t, config)
	var fits atomic.Int32
	s.joinSteppers(t, first.url, 1, 2)
	join(t, stepper(3).before(func(ctx context.Context, task fl.Task) {
		if fits.Add(1); task.Round == 2 {
			first.stop()
			<-ctx.Done()
		}
	}), s.node("c3", first.url))
	if err := first.end(); err == nil {
		t.Fatal("the first server was not interrupted")
	}

	config.Resume = true
	for name, other := range map[string]*charter.Charter{"no charter": nil, "the charter whose id": newStudy(t, 3, 0).charter} {
		wrong := fl.ServerConfig{Charter: other, Dir: config.Dir, Resume: true}
		if other == nil {
			wrong.Rounds = 3
		}
		wantText(t, serve(t, wrong).end(), "started under the charter whose id is", "not under "+name)
	}
	second := serveOn(t, first.address(), config)
	wantAll(t, second.finish(), 2*threeSteppers)
	if r := second.reports; len(r) != 2 || r[0].Status != fl.RoundFailed || r[1].Status != fl.RoundOK || fits.Load() != 3 {
		t.Fatalf("after %d fits, the resumed rounds are %+v", fits.Load(), r)
	}
	wantText(t, second.reports[0].Error, "interrupted")
}

func TestAmendedCharterGoesOnAfterTheLastRound(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 0, func(terms *charter.Terms) { terms.Rounds = 1 })
	dir := t.TempDir()
	for round := 1; round <= 2; round++ {
		s.terms.Rounds = round
		s.charter = must(charter.New(s.terms))
		config := s.server()
		config.Dir, config.Resume = dir, true
		f := serve(t, config)
		nodes := s.joinSteppers(t, f.url, 1, 2, 3)
		wantAll(t, f.finish(), float64(round)*threeSteppers)
		for _, n := range nodes {
			_ = n.end()
			wantText(t, n.log, fmt.Sprint("last_round_in_ledger=", round-1))
		}
	}
}

func TestNewRunOfAStudyThatHasBegunEndsAtOnce(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 0, func(terms *charter.Terms) { terms.Rounds = 1 })
	first := serve(t, s.server())
	for _, n := range s.joinSteppers(t, first.url, 1, 2, 3) {
		must(0, n.end())
	}
	s.terms.Rounds = 3
	s.charter = must(charter.New(s.terms))
	second := serve(t, s.server())
	s.joinSteppers(t, second.url, 1, 2, 3)
	if wantText(t, second.end(), "in another run", "--resume"); len(second.reports) != 1 {
		t.Errorf("it went on to play %d rounds", len(second.reports))
	}
}

func TestServerRefusesToContradictItsCharter(t *testing.T) {
	t.Parallel()
	secure, _ := testCertificate()
	s := newStudy(t, 5, 0, func(terms *charter.Terms) {
		terms.Config, terms.Plan = map[string]any{"lr": 0.5}, charter.Plan{Strategy: "fedavg", ClientsPerRound: 4}
		terms.Server = charter.Address{URL: "wss://fl.example.org", Certificate: fl.Fingerprint(nil)}
	})
	other := zeros(4)
	other[0].Data[0] = 1
	for want, change := range map[string]func(*fl.ServerConfig){
		"rounds is 3, but the charter has 2":                func(c *fl.ServerConfig) { c.Rounds = 3 },
		"per round is 5, but the charter has 4":             func(c *fl.ServerConfig) { c.ClientsPerRound = 5 },
		"threshold is 3, but the charter has 4":             func(c *fl.ServerConfig) { c.Aggregation = fl.NFSA{Threshold: 3} },
		"fixed range is 2, but the charter has 0":           func(c *fl.ServerConfig) { c.Aggregation = fl.NFSA{FixedRange: 2} },
		`"none", but the charter has "nfsa"`:                func(c *fl.ServerConfig) { c.Aggregation = fl.Plain{} },
		`"fedadam", but the charter has "fedavg"`:           func(c *fl.ServerConfig) { c.Strategy = must(fedavg.FedAdam()) },
		`"lr" is 0.1, and the charter has 0.5`:              func(c *fl.ServerConfig) { c.Config = fl.Config{"lr": 0.1} },
		`"epochs" is 1, and the charter neither`:            func(c *fl.ServerConfig) { c.Config = fl.Config{"epochs": 1} },
		"and the charter has " + s.terms.Model.First:        func(c *fl.ServerConfig) { c.Parameters = other },
		"the model has 5 values":                            func(c *fl.ServerConfig) { c.Parameters = zeros(5) },
		"no client is asked":                                func(c *fl.ServerConfig) { c.Parameters = nil },
		"but the charter has " + s.terms.Server.Certificate: func(c *fl.ServerConfig) { c.TLS = secure },
		"leave the roster out":                              func(c *fl.ServerConfig) { c.Roster = rosterOf(fl.RoleClient, members(5)) },
		"the charter is empty":                              func(c *fl.ServerConfig) { c.Charter = new(charter.Charter) },
	} {
		config := s.server()
		change(&config)
		_, err := fl.NewServer(config)
		wantText(t, err, want)
	}

	config := newStudy(t, 3, 0).server()
	config.TLS = new(tls.Config)
	_, err := must(fl.NewServer(config)).Run(deadline(t), exposed{listen(t)})
	wantText(t, err, "takes a charter that names the server")
}

func TestNodeRefusesToContradictItsCharter(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 0)
	named := s.terms
	named.Server.URL = "wss://localhost:1/nfsa"
	for want, change := range map[string]func(*fl.NodeConfig){
		"needs this node's identity":                 func(c *fl.NodeConfig) { c.Identity = nil },
		"has no client with the identity":            func(c *fl.NodeConfig) { c.Identity = must(fl.NewIdentity("c1")) },
		"name is c2, but the charter has c1":         func(c *fl.NodeConfig) { c.Name = "c2" },
		"leave out --allow-plain":                    func(c *fl.NodeConfig) { c.AllowPlain = true },
		"fewer than 4, but the charter has 3":        func(c *fl.NodeConfig) { c.MinSurvivors = 4 },
		"below 4, but the charter has 3":             func(c *fl.NodeConfig) { c.MinThreshold = 4 },
		"joins only one on loopback":                 func(c *fl.NodeConfig) { c.Server = "wss://fl.invalid" },
		"but the charter has wss://localhost:1/nfsa": func(c *fl.NodeConfig) { c.Charter = must(charter.New(named)) },
		"no effect without a charter":                func(c *fl.NodeConfig) { c.Charter, c.LedgerDir = nil, s.dir },
		"--ledger-dir":                               func(c *fl.NodeConfig) { c.LedgerDir = filepath.Join(s.dir, "misspelt") },
	} {
		config := s.node("c1", newImpostor(t).url)
		change(&config)
		wantText(t, join(t, stepper(1), config).end(), want)
	}
}

func TestOnlyNodesWithTheSameCharterJoin(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 0)
	f := serve(t, s.server())
	fingerprint := s.charter.Digest().String()

	config := s.node("c1", f.url)
	config.Charter = nil
	wantText(t, join(t, stepper(1), config).end(), fingerprint, "--charter", "upgrade nfsa")

	s.terms.Rounds++
	config.Charter = must(charter.New(s.terms))
	wantText(t, join(t, stepper(1), config).end(), fingerprint, config.Charter.Digest().String())
	eventually(t, "the server to hear why", func() bool { return f.log.has(config.Charter.Digest().String()) })

	plain := serve(t, fl.ServerConfig{Rounds: 1})
	wantText(t, join(t, stepper(1), s.node("c1", plain.url)).end(), "the server has no charter")
}

func TestMemberWithoutAGoodSeatIsRefused(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 0)
	f := serve(t, s.server())
	party, ledger, err := fl.OpenParty(s.charter, s.identities["c1"], fl.RoleClient, "")
	if err != nil {
		t.Fatal(err)
	}
	defer ledger.Close()
	p := f.dial()
	p.identity = s.secret("c1")
	hello := p.hello("c1", wire.RoleClient)
	digest := s.charter.Digest()
	hello.Charter, hello.Seat = digest[:], must(party.Seat(p.masker.PublicKey())).Bytes()
	hello.Prove(p.identity, p.nonce)
	p.send(wire.KindHello, 0, hello)
	wantText(t, p.reason(wire.KindBye), "not for the key with which it joins")
}

// Offers show the members' keys to every site, and a server that restarts takes whoever comes first.
func TestNodeWhoseKeyIsClaimedDrawsAnother(t *testing.T) {
	t.Parallel()
	first := newImpostor(t)
	member := join(t, stepper(1), fl.NodeConfig{Server: first.url, Name: "member"})
	honest := first.welcome()

	f := serve(t, fl.ServerConfig{Rounds: 1})
	thief := f.dial()
	hello := thief.hello("thief", wire.RoleClient)
	hello.Client = wire.SignKey(thief.identity, wire.RoleClient, [32]byte(honest.hello.Client.Key))
	hello.Prove(thief.identity, thief.nonce)
	thief.send(wire.KindHello, 0, hello)
	thief.expect(wire.KindWelcome, nil)
	eventually(t, "the thief", func() bool { return f.joined("thief") })

	// The first server passes the member's hellos on to the second, and that one's reply back.
	for honest.conn.Close(); !f.joined("member"); {
		back, relay := line{t, f.ctx, <-first.conns}, f.dial()
		defer back.conn.Close()
		back.send(wire.KindChallenge, 0, wire.Challenge{Nonce: relay.nonce})
		back.expect(wire.KindHello, &hello)
		relay.send(wire.KindHello, 0, hello)
		if bytes.Equal(hello.Client.Key, honest.hello.Client.Key) {
			if member.log.has(wire.KeyTaken) {
				t.Fatal("the member tries again with the key that is taken")
			}
			back.send(wire.KindBye, 0, wire.Bye{Code: wire.ByeRetry, Reason: relay.reason(wire.KindBye)})
			continue
		}
		eventually(t, "the member", func() bool { return f.joined("member") })
	}
	wantText(t, member.log, `that \"thief\" uses`)
}

func TestBadLedgerStopsTheNode(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 0)
	f := serve(t, s.server())
	running := s.joinSteppers(t, f.url, 1)[0]
	eventually(t, "c1", func() bool { return f.joined("c1") })

	link := filepath.Join(t.TempDir(), "other-name.key")
	if err := os.Symlink(filepath.Join(s.dir, "c1.key"), link); err != nil {
		t.Fatal(err)
	}
	twin := s.node("c1", f.url)
	twin.Identity = must(fl.LoadIdentity(link))
	wantText(t, join(t, stepper(1), twin).end(), "in use by another process")

	running.kill()
	twin.LedgerDir = t.TempDir()
	wantText(t, join(t, stepper(1), twin).end(), "a second would forget its rounds")
	path := must(filepath.Glob(filepath.Join(s.dir, "*.ledger")))[0]
	whole := must(os.ReadFile(path))
	for _, damaged := range [][]byte{nil, whole[:len(whole)/2], slices.Repeat([]byte{0}, len(whole)), slices.Concat(whole[:120], []byte("1"), whole[120:])} {
		if err := os.WriteFile(path, damaged, 0o600); err != nil {
			t.Fatal(err)
		}
		wantText(t, s.joinSteppers(t, f.url, 1)[0].end(), "damaged", path)
	}

	// A folder in the ledger's place makes it unwritable, even for root.
	if err := os.WriteFile(path, whole, 0o600); err != nil {
		t.Fatal(err)
	}
	eventually(t, "c1 to be gone", func() bool { return !f.joined("c1") })
	spoiled := s.joinSteppers(t, f.url, 1)[0]
	eventually(t, "c1", func() bool { return f.joined("c1") })
	must(0, errors.Join(os.Remove(path), os.Mkdir(path, 0o700)))
	s.joinSteppers(t, f.url, 2, 3)
	wantText(t, spoiled.end(), "its ledger failed", path)
	f.await("the round to fail", func(s fl.Status) bool { return s.Totals.Failed > 0 })
	if report := f.server.Status().History[0]; report.Clients != 2 || reasons(report.Dropouts)["c1"] != "declined: its ledger failed" {
		t.Errorf("the server saw %+v, want no upload and no path from c1", report)
	}
}

// secret returns the key of a node that a test plays, or that sides with the server.
func (s *study) secret(name string) ed25519.PrivateKey {
	words := strings.Fields(string(must(os.ReadFile(filepath.Join(s.dir, name+".key")))))
	return ed25519.NewKeyFromSeed(must(base64.RawURLEncoding.DecodeString(words[len(words)-1])))
}
