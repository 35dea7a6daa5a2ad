package fl

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

var (
	errInterrupted = errors.New("it was interrupted, and under a charter or a privacy budget no round is played twice")
	errNoModel     = errors.New("under a charter no client is asked for a first model: give the server the charter's, with --init or --data")
)

// underCharter returns c with the charter's terms filled in, or the setting that contradicts one.
func (c ServerConfig) underCharter() (_ ServerConfig, err error) {
	t := c.Charter.Terms()
	if t.Rounds == 0 {
		return c, errors.New("the charter is empty: use charter.New or LoadCharter")
	}
	a, secure := cmp.Or[Aggregation](c.Aggregation, NFSA{}).(NFSA)
	if !secure {
		return c, fmt.Errorf("the aggregation is %q, but the charter has %q", c.Aggregation.name(), a.name())
	}
	var errs []error
	fix := func(what string, given *int, chartered int) {
		if chartered != 0 {
			*given, err = agree(what, *given, chartered)
			errs = append(errs, err)
		}
	}
	fix("the number of rounds", &c.Rounds, t.Rounds)
	fix("the number of clients per round", &c.ClientsPerRound, t.Plan.ClientsPerRound)
	fix("the number of clients per evaluation", &c.EvaluateClients, t.Plan.EvaluateClients)
	fix("the number of rounds between evaluations", &c.EvaluateEvery, t.Plan.EvaluateEvery)
	fix("the number of bits", &a.Bits, t.Aggregation.Bits)
	if t.Aggregation.Narrow && a.Bits != 0 {
		errs = append(errs, fmt.Errorf("the number of bits is %d, but the charter lets the model's type decide: leave it out", a.Bits))
	}
	fix("the packing", &a.Packing, t.Aggregation.Packing)
	fix("the room for metrics", &a.MaxMetrics, t.Aggregation.MaxMetrics)
	fix("the number of decryptors", &a.Decryptors, len(t.Committee.Members))
	fix("the threshold", &a.Threshold, t.Committee.Threshold)
	fix("the least number of survivors", &a.MinSurvivors, t.MinSurvivors)
	fix("the most attackers", &a.MaxAttackers, t.Plan.MaxAttackers)
	a.Groups, err = agree("the number of groups", a.Groups, t.Aggregation.Groups)
	errs = append(errs, err)
	a.Compact, err = agree("compact", a.Compact, t.Aggregation.Compact)
	errs = append(errs, err)
	a.FixedRange, err = agree("the fixed range", a.FixedRange, t.Aggregation.FixedRange)
	if c.Privacy != nil && (t.Privacy == nil || !c.Privacy.Equal(*t.Privacy)) {
		errs = append(errs, fmt.Errorf("the privacy budget is %v, but the charter has %s", c.Privacy, budgetOf(t)))
	}
	if c.Privacy = t.Privacy; a.CorruptClients != nil && *a.CorruptClients != *t.CorruptClients {
		errs = append(errs, fmt.Errorf("the number of corrupt clients is %d, but the charter has %d", *a.CorruptClients, *t.CorruptClients))
	}
	if err := cmp.Or(append(errs, err, c.checkPlan(t.Plan), c.checkVerifiable(t.Plan), c.checkCertificate(t.Server))...); err != nil {
		return c, err
	}
	if c.Aggregation = a; len(c.Buffers) == 0 {
		c.Buffers = t.Plan.Buffers
	}
	if c.Roster, err = rosterUnder(t, c.Roster); err != nil {
		return c, err
	}

	config := Config{}
	maps.Copy(config, t.Config)
	maps.Copy(config, c.Config)
	c.Config = config
	switch {
	case c.Parameters != nil:
		return c, c.checkTask(wire.Task{Round: 1}, false, charter.Task{Model: c.Parameters, Configs: []map[string]any{config}})
	case !c.Resume:
		return c, errNoModel
	}
	return c, nil
}

func budgetOf(t charter.Terms) string {
	if t.Privacy == nil {
		return "none"
	}
	return t.Privacy.String()
}

func (c ServerConfig) checkPlan(plan charter.Plan) error {
	if plan.Strategy != "" && plan.Strategy != c.strategyName() {
		return fmt.Errorf("the strategy is %q, but the charter has %q", c.strategyName(), plan.Strategy)
	}
	if len(c.Buffers) > 0 && len(plan.Buffers) > 0 && !slices.Equal(c.Buffers, plan.Buffers) {
		return fmt.Errorf("the buffers are %q, but the charter has %q", c.Buffers, plan.Buffers)
	}
	return nil
}

// checkCertificate lets a server without TLS pass, since a proxy may hold the certificate.
func (c ServerConfig) checkCertificate(named charter.Address) error {
	if c.TLS == nil || named.Certificate == "" || len(c.TLS.Certificates) != 1 || len(c.TLS.Certificates[0].Certificate) == 0 {
		return nil
	}
	_, err := agree("the certificate", Fingerprint(c.TLS.Certificates[0].Certificate[0]), named.Certificate)
	return err
}

// checkTask keeps the server from sending what every site would refuse.
func (c ServerConfig) checkTask(header wire.Task, evaluate bool, task charter.Task) error {
	if err := c.Charter.CheckTask(header.Round, evaluate, task); err != nil {
		return fmt.Errorf("no site would train, because %w", err)
	}
	return nil
}

// otherCharter is the refusal, on either side, of a node and a server whose charters differ.
func otherCharter(server, node []byte, name string) error {
	return fmt.Errorf("the server has %s, and %s has %s: give both the file that the sites agreed on, which after an amendment is the new one",
		fingerprintOf(server), name, fingerprintOf(node))
}

// checkOath admits a node only if it has the server's charter, or like the server has none.
func (c ServerConfig) checkOath(hello *wire.Hello, identity wire.Identity) error {
	own := digestOf(c.Charter)
	switch {
	case own != nil && len(hello.Charter) == 0:
		return fmt.Errorf("this run has %s: give the node its file with --charter, and upgrade nfsa if it has no such flag", fingerprintOf(own))
	case !bytes.Equal(hello.Charter, own):
		return otherCharter(own, hello.Charter, "this node")
	case own == nil:
		return nil
	}
	if role, member := c.Charter.SeatRole(hello.Name); !member || string(role) != hello.Role {
		return nil
	}
	seat, err := c.Charter.ParseSeat(hello.Seat)
	if err == nil && (seat.Identity() != charter.Key(identity) || seat.Key() != secagg.PublicKey(hello.Decryptor.Key)) {
		return fmt.Errorf("the seat of %q is not for the key with which it joins", hello.Name)
	}
	return err
}

// members returns those of the charter's committee who are connected, or why they are too few.
func (r *run) members() (present []*hub.Peer, err error) {
	var absent []string
	for _, name := range r.seats.Members {
		role, _ := r.config.Charter.SeatRole(name)
		if p := r.hub.Peer(string(role), name); p != nil {
			present = append(present, p)
		} else {
			absent = append(absent, name)
		}
	}
	if len(present) < r.seats.Threshold {
		return present, fmt.Errorf("the committee needs %s, and has %d: it lacks %q", count(r.seats.Threshold, "member"), len(present), absent[:min(len(absent), maxNamed)])
	}
	return present, nil
}

// beginChartered starts a sum under the charter.
func (r *run) beginChartered(t *tally, a stage.Attempt, c committee) (summer, error) {
	task := charterTask(t.task, t.model.Model, t.model.Hash, t.config)
	if err := r.config.checkTask(t.task, t.evaluates(), task); err != nil {
		return nil, err
	}
	seats := make([]charter.Seat, len(c.members))
	for i, member := range c.members {
		var err error
		if seats[i], err = r.config.Charter.ParseSeat(member.Seat); err != nil {
			return nil, err
		}
	}
	a.ModelHash = task.Hash
	if t.groups != nil {
		g, err := r.config.Charter.NewGroups(a, seats, t.names())
		return t.groups.begin(g, charter.Sender), err
	}
	return r.config.Charter.NewServerFrom(*cmp.Or(r.state.Verified, new(charter.Standing)), a, seats)
}

// checkFresh ends a new run whose first round the sites have spent in another. It would otherwise
// reach their next round with the first model, and lose all that the study has learnt.
func (r *run) checkFresh(report Report) error {
	if r.config.Charter == nil || report.Round != 1 || report.Status == RoundOK {
		return nil
	}
	spent := 0
	for _, dropout := range report.Dropouts {
		if strings.HasPrefix(dropout.Reason, hub.Declined+charter.Breach{Term: "rounds"}.Error()) {
			spent++
		}
	}
	if spent <= min(*r.config.Charter.TermsWithoutRoster().CorruptClients, maxNamed-1) {
		return nil
	}
	return errors.New("the sites have begun this study in another run: go on with that one, by its --out and --resume, or start over under a new charter")
}

// checkStudy refuses to resume another study. An amended charter, which keeps its id, is the same one.
func (s runState) checkStudy(next runState) error {
	word := func(id string) string {
		if id == "" {
			return "no charter"
		}
		return fmt.Sprintf("the charter whose id is %q", id)
	}
	if s.Charter != next.Charter {
		return fmt.Errorf("it was started under %s, not under %s: resume it as it was started, or give the new study a folder of its own", word(s.Charter), word(next.Charter))
	}
	return nil
}
