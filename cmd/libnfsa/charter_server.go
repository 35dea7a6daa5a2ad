package main

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A Flower server under a charter. Its sums go on through the calls of aggregate.go.
func init() {
	register("charter.load", loadCharter)
	register("charter.budget", agreeBudget)
	register("charter.seat", parseSeat)
	register("charter.model", checkModel)
	register("charter.check", checkTask)
	register("charter.begin", beginChartered)
	register("charter.refuse_verify", func(struct{}) (struct{}, error) { return struct{}{}, charter.ErrVerifyInFlower })
}

type loadCharterIn struct {
	Path string `json:"path"`
}

type charterRef struct {
	Charter handle `json:"charter"`
}

type loadCharterOut struct {
	charterRef
	Fingerprint    string             `json:"fingerprint"`
	Guarantee      string             `json:"guarantee"`
	Rounds         int                `json:"rounds"`
	CorruptClients int                `json:"corrupt_clients"`
	Decryptors     int                `json:"decryptors"`
	Settings       attemptSettings    `json:"settings"`
	Config         map[string]any     `json:"config"`
	Floats         map[string]float64 `json:"floats"` // those of Config that JSON may write as integers
	Strategy       string             `json:"strategy"`
	Buffers        []string           `json:"buffers"`
	Privacy        *planOut           `json:"privacy"` // nil without a budget
	Groups         int                `json:"groups"`
	MaxAttackers   int                `json:"max_attackers"`
}

func loadCharter(in loadCharterIn) (loadCharterOut, error) {
	c, err := loadTyped("charter", in.Path, command.LoadCharter)
	if err != nil {
		return loadCharterOut{}, err
	}
	if c.Verifies() {
		return loadCharterOut{}, charter.ErrVerifyInFlower
	}
	t := c.Terms()
	floats := map[string]float64{}
	for key, value := range t.Config {
		if x, ok := value.(float64); ok {
			floats[key] = x
		}
	}
	var budget *planOut
	if plan := c.Privacy(); plan != nil {
		budget = new(describePlan(plan))
	}
	return loadCharterOut{
		charterRef: charterRef{hold(c)}, Fingerprint: c.Digest().String(), Guarantee: c.Guarantee(),
		Rounds: t.Rounds, CorruptClients: *t.CorruptClients, Decryptors: len(t.Committee.Members),
		Settings: attemptSettings{
			Bits: t.Aggregation.Bits, Threshold: t.Committee.Threshold, MinSurvivors: t.MinSurvivors,
			MaxMetrics: t.Aggregation.MaxMetrics, FixedRange: t.Aggregation.FixedRange, Compact: t.Aggregation.Compact,
		},
		Config: t.Config, Floats: floats, Strategy: t.Plan.Strategy, Buffers: t.Plan.Buffers, Privacy: budget,
		Groups: t.Aggregation.Groups, MaxAttackers: t.Plan.MaxAttackers,
	}, nil
}

type agreeBudgetIn struct {
	charterRef
	Budget privacy.Budget `json:"budget"`
}

// agreeBudget refuses a budget that is not the charter's.
func agreeBudget(in agreeBudgetIn) (struct{}, error) {
	c, err := lookup[*charter.Charter](in.Charter)
	if err != nil {
		return struct{}{}, err
	}
	switch plan := c.Privacy(); {
	case plan == nil:
		err = fmt.Errorf("privacy is %v, but the charter has no budget: make one that has it with nfsa charter --epsilon, or leave privacy out", in.Budget)
	case !plan.Equal(in.Budget):
		err = fmt.Errorf("privacy is %v, but the charter has %v: leave privacy out", in.Budget, plan.Budget)
	}
	return struct{}{}, err
}

type parseSeatIn struct {
	charterRef
	Seat []byte `json:"seat"`
}

type parseSeatOut struct {
	Member string `json:"member"` // its identity
	Key    []byte `json:"key"`
}

func parseSeat(in parseSeatIn) (parseSeatOut, error) {
	c, err := lookup[*charter.Charter](in.Charter)
	if err != nil {
		return parseSeatOut{}, err
	}
	seat, err := c.ParseSeat(in.Seat)
	key := seat.Key()
	return parseSeatOut{seat.Identity().String(), key[:]}, err
}

type checkModelIn struct {
	charterRef
	Model []tensor.Tensor `json:"model"`
}

type checkModelOut struct {
	First bool `json:"first"`
}

// checkModel refuses a model of other shapes than the charter's.
func checkModel(in checkModelIn) (checkModelOut, error) {
	c, err := lookup[*charter.Charter](in.Charter)
	if err != nil {
		return checkModelOut{}, err
	}
	model := prefixFor(c, in.Model).add(in.Model)
	return checkModelOut{c.CheckModel(model, true) == nil}, withRemedy(c.CheckModel(model, false))
}

type checkTaskIn struct {
	checkModelIn
	flowerTask
	Round    int  `json:"round"`
	Evaluate bool `json:"evaluate"`
}

func checkTask(in checkTaskIn) (struct{}, error) {
	c, err := lookup[*charter.Charter](in.Charter)
	if err != nil {
		return struct{}{}, err
	}
	task, err := in.under(c, prefixFor(c, in.Model).add(in.Model))
	if err == nil {
		err = c.CheckTask(in.Round, in.Evaluate, task)
	}
	return struct{}{}, withRemedy(err)
}

const saveFirstModel = `Start from the very arrays in the charter's --init file. numpy.savez("first.npz", *arrays) saves a list of them, ` +
	`and numpy.savez("first.npz", **{name: array.numpy() for name, array in record.items()}) an ArrayRecord`

var remedies = map[string]string{
	"config":         "nfsa charter fixes a value with --set KEY=VALUE, and leaves one to the server with --free-config KEY",
	"free-config":    "nfsa charter leaves a record to the server with --free-config NAME",
	"weighted-by":    "nfsa charter names the weight with --weighted-by KEY, and a strategy's privacy accountant cannot run under a charter",
	"summed-replies": "nfsa charter allows the sums of a query with --summed-replies TYPE",
	"model":          "nfsa charter allows training with --init FILE",
	"model.shapes":   saveFirstModel,
	"model.first":    saveFirstModel,
	"rounds":         "Play no more rounds than the charter has left, and evaluate only after a round of training",
}

func withRemedy(err error) error {
	if breach, ok := errors.AsType[charter.Breach](err); ok {
		return fmt.Errorf("no site would take this task, because %w. %s", err, remedies[breach.Term])
	}
	return err
}

type beginCharteredIn struct {
	beginAttemptIn // without a committee
	charterRef
	flowerTask
	RunHash []byte   `json:"run_hash"` // as the sites report it
	Seats   []string `json:"seats"`    // in hexadecimal
}

// A charteredServer gives its result under Flower's names.
type charteredServer struct {
	*charter.Server
	names prefix
}

func (s charteredServer) Finish() (stage.Result, error) {
	r, err := s.Server.Finish()
	return s.names.cutResult(r), err
}

func (p prefix) cutResult(r stage.Result) stage.Result {
	for i, t := range r.Tensors {
		r.Tensors[i].Name = p.cut(t.Name)
	}
	for _, names := range [][]string{r.PartialTensors, r.Coarse, r.Thawed, r.Wrapped, r.Drowned} {
		for i, name := range names {
			names[i] = p.cut(name)
		}
	}
	return r
}

func beginChartered(in beginCharteredIn) (out beginAttemptOut, err error) {
	c, err := lookup[*charter.Charter](in.Charter)
	if err != nil {
		return out, err
	}
	seats := make([]charter.Seat, len(in.Seats))
	for i, text := range in.Seats {
		data, err := hex.DecodeString(text)
		if err == nil {
			seats[i], err = c.ParseSeat(data)
		}
		if err != nil {
			return out, err
		}
	}
	a, names := in.attempt(), prefixFor(c, in.Model)
	// A site that has restarted may be listed under two node ids for a while.
	a.Model, a.ModelHash, a.Clients = names.add(a.Model), in.hash(in.RunHash), min(a.Clients, len(c.Terms().Clients))
	if in.Groups != 0 {
		groups, err := c.NewGroups(a, seats, in.Cohort)
		if err != nil {
			return out, err
		}
		return beginAttemptOut{Attempt: hold(&groupSums{Groups: groups, sender: charter.Sender, names: names})}, nil
	}
	server, err := c.NewServer(a, seats)
	if err != nil {
		return out, err
	}
	return beginAttemptOut{hold(charteredServer{server, names}), slices.Clone(server.Offer())}, nil
}
