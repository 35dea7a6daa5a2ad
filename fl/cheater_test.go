package fl_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A cheater is a server that breaks the protocol, with real nodes on loopback. It writes its
// messages as docs/spec/charter.md gives them, and takes none from package charter.
//
// Its study has clients c1 to c5, of whom four make a sum, and decryptors d1 to d5. It holds the
// keys of d4 and d5: as many as the charter withstands.
type cheater struct {
	*study
	t         *testing.T
	chartered bool
	impostor  *impostor
	backbone  fl.Parameters // follows the four zeros of every model

	trainers map[string]fl.Trainer
	pins     fl.NodeConfig // of nodes without the charter
	nodes    map[string]*node
	guests   map[string]guest
	allies   map[string]*secagg.Decryptor
}

var (
	sites     = []string{"c1", "c2", "c3", "c4", "c5"}
	committee = []string{"d1", "d2", "d3", "d4", "d5"}
)

// cheat plays one trick twice: on nodes with every pin but no charter, and on nodes with one.
func cheat(t *testing.T, trick func(c *cheater)) {
	t.Parallel()
	for name, chartered := range map[string]bool{"without a charter": false, "with a charter": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := &cheater{
				study: newStudy(t, 5, 5, func(terms *charter.Terms) { terms.MinSurvivors, terms.Config = 4, map[string]any{"lr": 0.5} }),
				t:     t, chartered: chartered, impostor: newImpostor(t),
				trainers: map[string]fl.Trainer{}, nodes: map[string]*node{}, guests: map[string]guest{},
				allies: map[string]*secagg.Decryptor{"d4": must(secagg.NewDecryptor()), "d5": must(secagg.NewDecryptor())},
			}
			var roster strings.Builder
			for i := range sites {
				c.trainers[sites[i]] = stepper(i + 1).after(func(u *fl.Update) { u.Metrics = nil })
				fmt.Fprintln(&roster, c.identities[sites[i]].RosterLine(fl.RoleClient))
				fmt.Fprintln(&roster, c.identities[committee[i]].RosterLine(fl.RoleDecryptor))
			}
			if c.pins = (fl.NodeConfig{Roster: must(fl.ParseRoster(roster.String())), MinSurvivors: 4}); chartered {
				c.impostor.charter = c.digest()
			}
			trick(c)
		})
	}
}

func (s *study) digest() []byte {
	digest := s.charter.Digest()
	return digest[:]
}

// guest returns a node's connection, and starts the node if it is not running.
func (c *cheater) guest(name string) guest {
	if _, running := c.nodes[name]; !running {
		config := c.node(name, c.impostor.url)
		if !c.chartered {
			config.Charter, config.Roster, config.MinSurvivors = nil, c.pins.Roster, c.pins.MinSurvivors
		}
		if trainer := c.trainers[name]; trainer != nil {
			c.nodes[name] = join(c.t, trainer, config)
		} else {
			c.nodes[name] = decrypt(c.t, config)
		}
		c.guests[name] = c.impostor.welcome()
	}
	return c.guests[name]
}

// killAll leaves nothing of the nodes but their files.
func (c *cheater) killAll() {
	for n := range maps.Values(c.nodes) {
		n.kill()
	}
	clear(c.nodes)
}

// sign returns an identity and its signature, on a statement under the charter.
func (c *cheater) sign(identity ed25519.PrivateKey, context string, parts ...[]byte) []byte {
	statement := slices.Concat([]byte("nfsa v1 charter "+context+"\x00"), c.digest(), slices.Concat(parts...))
	return slices.Concat(identity.Public().(ed25519.PublicKey), ed25519.Sign(identity, statement))
}

// A seat is a decryptor's key, and what vouches for it.
type seat struct {
	key   secagg.PublicKey
	proof []byte
}

func (c *cheater) seatFor(identity ed25519.PrivateKey, key secagg.PublicKey) seat {
	if c.chartered {
		return seat{key, c.sign(identity, "seat", key[:])}
	}
	return seat{key, wire.SignKey(identity, wire.RoleDecryptor, key).Credential}
}

func (c *cheater) seats(names ...string) (seats []seat) {
	for _, name := range names {
		if ally := c.allies[name]; ally != nil {
			seats = append(seats, c.seatFor(c.secret(name), ally.PublicKey()))
		} else if hello := c.guest(name).hello; c.chartered {
			seats = append(seats, seat{secagg.PublicKey(hello.Seat), hello.Seat[32:]})
		} else {
			seats = append(seats, seat{secagg.PublicKey(hello.Decryptor.Key), hello.Decryptor.Credential})
		}
	}
	return seats
}

// A plot is one sum as the cheater sets it up, and what it has collected for it.
type plot struct {
	task     wire.Task
	model    fl.Parameters
	seats    []seat
	settings stage.Settings
	ranges   quantize.Ranges
	privacy  *privacy.Plan
	survey   bool
	peaks    map[string]float64
	seed     func(name string) uint64

	hash    [32]byte // that stands for the model in the label
	round   *secagg.Round
	layout  *quantize.Layout
	private *privacy.Layout
	uploads map[string][]byte // secagg's
	proofs  map[string][]byte // a receipt, or a credential
}

// plot returns what an honest server would offer, but for the changes.
func (c *cheater) plot(round int, changes ...func(*plot)) *plot {
	p := &plot{
		task:  wire.Task{Round: round, TimeoutMillis: patience.Milliseconds(), Config: []byte(`{"lr":0.5}`), Aggregation: "nfsa"},
		model: append(zeros(4), c.backbone...), seats: c.seats(committee...), settings: stage.Settings{MinSurvivors: 4},
		seed:    func(name string) uint64 { return c.charter.Seed(round, name) },
		uploads: map[string][]byte{}, proofs: map[string][]byte{},
	}
	if c.chartered {
		p.settings.Threshold = 4
	}
	for _, change := range changes {
		change(p)
	}

	hash := taskHash(p.model, p.task.Config)
	if c.chartered {
		hash = sha256.Sum256(binary.LittleEndian.AppendUint64(hash[:], uint64(p.task.TimeoutMillis)))
		hash = sha256.Sum256(slices.Concat([]byte("nfsa v1 charter task\x00"), c.digest(), hash[:]))
	}
	p.hash = hash
	attempt := stage.Attempt{Run: "run", Round: round, Model: p.model, ModelHash: hash, Clients: 5, Ranges: p.ranges, Settings: p.settings, Privacy: p.privacy, Survey: p.survey, Peaks: p.peaks, Freeze: true}
	for _, s := range p.seats {
		attempt.Committee, p.task.Committee = append(attempt.Committee, s.key), append(p.task.Committee, s.proof...)
	}
	p.task.Offer = must(stage.NewServer(attempt)).Offer()
	offer := must(stage.ParseHashedOffer(p.task.Offer, p.model, hash))
	if p.round, p.layout, p.private = offer.Round(), offer.Layout(), offer.Private(); c.chartered {
		p.task.Offer, p.task.Committee = slices.Concat([]byte{'C', 1, 1, byte(len(p.seats)), 0}, p.task.Committee, p.task.Offer), nil
	}
	return p
}

// put sends a message, and returns the reply's body, or else the reason of a decline. A broken
// term must be in the node's log too.
func (c *cheater) put(name string, kind wire.Kind, header any, body ...[]byte) (reply []byte, reason string) {
	c.t.Helper()
	g := c.guest(name)
	g.send(kind, 1, header, body...)
	m := must(g.conn.Receive(wire.NodeLimits))
	if m.Kind == wire.KindDecline {
		var declined wire.Reason
		must(0, m.Header(&declined))
		if strings.Contains(declined.Reason, "charter") {
			wantText(c.t, c.nodes[name].log, strings.ReplaceAll(declined.Reason, `"`, `\"`))
		}
		return nil, declined.Reason
	}
	reply = make([]byte, m.Body)
	return must(reply, g.conn.ReadBody(g.ctx, reply)), ""
}

// train keeps a site's upload, or returns why there is none.
func (c *cheater) train(p *plot, name string) (reason string) {
	c.t.Helper()
	task := p.task
	task.Seed = p.seed(name)
	upload, reason := c.put(name, wire.KindFit, task, must(tensor.Encode(p.model, nil))...)
	if reason != "" {
		return reason
	}
	if p.proofs[name] = c.guest(name).hello.Client.Credential; c.chartered {
		p.proofs[name], upload = upload[3:][:96], upload[3+96:]
	}
	p.uploads[name] = upload[3:] // after an empty list of metrics
	return ""
}

func (c *cheater) trainAll(p *plot, names ...string) {
	c.t.Helper()
	for _, name := range names {
		if reason := c.train(p, name); reason != "" {
			c.t.Fatalf("%s declined: %s", name, reason)
		}
	}
}

// stuff adds an upload of zeros, under a key of the cheater's.
func (p *plot) stuff(name string) {
	p.uploads[name] = must(must(secagg.NewClient()).Mask(nil, p.round, make([]int32, p.layout.Len())))
}

// open asks members about the sum of some survivors. It returns that sum if it opens, and each
// refusal.
func (c *cheater) open(p *plot, survivors []string, members ...string) (sum []int32, refusals []string) {
	c.t.Helper()
	server := must(secagg.NewServer(p.round))
	proofs := map[secagg.PublicKey][]byte{}
	for _, name := range survivors {
		must(0, server.Add(p.uploads[name]))
		proofs[must(secagg.Sender(p.uploads[name]))] = p.proofs[name]
	}
	request, header := must(server.Request()), wire.Unmask{Round: p.task.Round, TimeoutMillis: patience.Milliseconds()}
	var vouchers []byte
	for _, key := range server.Survivors() {
		vouchers = append(vouchers, proofs[key]...)
	}
	body := slices.Concat([]byte{'C', 1, 3}, p.turn(), []byte{byte(len(survivors)), 0}, vouchers, request)
	if !c.chartered {
		body, header.Credentials = slices.Concat(request, vouchers), len(survivors)
	}

	for _, name := range members {
		if ally := c.allies[name]; ally != nil {
			must(0, server.AddAnswer(ally.PublicKey(), c.betray(ally, request)))
		} else if answer, reason := c.put(name, wire.KindUnmask, header, body); reason == "" {
			must(0, server.AddAnswer(c.seats(name)[0].key, answer))
		} else {
			refusals = append(refusals, reason)
		}
	}
	sum, _, _ = server.Sum()
	return sum, refusals
}

func (p *plot) turn() []byte {
	return append(binary.LittleEndian.AppendUint32(nil, uint32(p.task.Round)), map[bool]byte{true: 2}[p.survey])
}

// betray answers any request, with a copy of d that has answered none.
func (c *cheater) betray(d *secagg.Decryptor, request []byte) []byte {
	twin := new(secagg.Decryptor)
	must(0, twin.UnmarshalBinary(must(d.MarshalBinary())))
	if c.chartered {
		return must(twin.AnswerLocked(must(secagg.ParseRequest(request))))
	}
	return must(twin.Answer(must(secagg.ParseRequest(request))))
}

// wantMean fails the test unless a sum, less another if one is given, has this mean.
func (c *cheater) wantMean(p *plot, mean float64, sum, less []int32) {
	c.t.Helper()
	if sum == nil {
		c.t.Fatal("the sum did not open")
	}
	sum = slices.Clone(sum)
	for i := range less {
		sum[i] -= less[i]
	}
	wantAll(c.t, must(tensor.Values[float32](must(p.layout.Decode(sum, new(quantize.MetricNames))).Tensors[0])), mean)
}

func term(name string) string { return fmt.Sprintf("it breaks the charter's term %q", name) }
