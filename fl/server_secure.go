package fl

import (
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"math"
	"slices"
	"sync"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

// A summer is a [stage.Server] or a [charter.Server].
type summer interface {
	Offer() []byte
	Label() secagg.Label
	MaxUploadSize() int
	AnswerSize() int
	Add(upload []byte) error
	Survivors() []secagg.PublicKey
	Request() ([]byte, error)
	AddAnswer(from secagg.PublicKey, answer []byte) error
	Finish() (stage.Result, error)
}

// An attempt is a tally under secure aggregation.
type attempt struct {
	*tally
	committee committee
	server    summer
	sender    func(upload []byte) (secagg.PublicKey, error)

	mu          sync.Mutex                           // guards these while uploads come in
	credentials map[secagg.PublicKey]wire.Credential // of the survivors
	survivors   []*hub.Peer
	maskMicros  []int64
}

func (a NFSA) sum(ctx context.Context, r *run, t *tally) (Parameters, error) {
	if a.Groups != 0 {
		return a.sumGroups(ctx, r, t)
	}
	sum := r.sumSecurely
	if r.needsSurvey(t, a.settings()) {
		sum = r.sumSurveyed
	}
	at, result, err := sum(ctx, t, a.settings())
	if err == nil && len(result.Thawed) > 0 && r.config.Charter == nil { // a charter allows one sum a round
		err = r.thaw(ctx, at, a.settings(), &result)
	}
	if err != nil {
		return nil, err
	}
	if server, ok := at.server.(*charter.Server); ok {
		t.unmasked = unmasked{server, result}
	}
	if result.Private != nil {
		r.notePrivate(t, result.Private)
		return result.Tensors, nil
	}
	if !t.evaluates() {
		r.state.Ranges = result.Ranges
	}
	t.report.NumExamples, t.report.Limited, t.report.Coarse = int64(math.Round(result.Weight)), result.Limited, firstNames(result.Coarse)
	r.metricRoom = max(r.metricRoom, result.MetricRoom)
	if c := r.state.Compact; c != nil {
		*c.expected(t), c.MetricRoom = result.Expected, r.metricRoom
	}
	r.noteGaps(t, result.Mean)
	r.noteSkipped(t, result.Mean)
	return result.Tensors, nil
}

// sumSecurely makes one attempt, from its offer to the unmasked result.
func (r *run) sumSecurely(ctx context.Context, t *tally, settings stage.Settings) (*attempt, stage.Result, error) {
	at, err := r.newAttempt(t, settings)
	if err != nil {
		return nil, stage.Result{}, err
	}
	size := int64(at.server.MaxUploadSize())
	if err := r.collect(ctx, t, size, at.add); err != nil {
		return nil, stage.Result{}, err
	}
	slices.Sort(at.maskMicros)
	t.report.MaskSeconds = float64(at.maskMicros[len(at.maskMicros)/2]) / 1e6
	reclaim(size)

	if !t.evaluates() && t.thawed == nil && !t.survey {
		r.monitor.enter(PhaseUnmask)
	}
	result, err := r.unmask(ctx, at)
	return at, result, err
}

func (r *run) newAttempt(t *tally, settings stage.Settings) (*attempt, error) {
	committee, err := r.drawCommittee()
	if err != nil {
		return nil, err
	}
	settings.Threshold, settings.MaxMetrics = committee.threshold, cmp.Or(settings.MaxMetrics, r.metricRoom)
	if settings.MinSurvivors = t.needed; t.evaluates() {
		settings.Bits = 0 // narrow slots would save next to nothing, and may not hold all clients
	}
	reclaim(modelBytes(t.model.Model))
	at := &attempt{tally: t, committee: committee, sender: stage.Sender, credentials: map[secagg.PublicKey]wire.Credential{}}
	begin := beginUnchartered
	if r.config.Charter != nil {
		begin, at.sender = r.beginChartered, charter.Sender
	}
	terms := stage.Attempt{
		Run: r.state.ID, Round: t.task.Round, Model: t.model.Model, Evaluate: t.evaluates(), Clients: t.places, Ranges: r.state.Ranges, Settings: settings,
		Freeze: t.mayFreeze(), Survey: t.survey, Peaks: t.peaks,
	}
	if t.thawed != nil {
		terms.Only, terms.Ranges = t.thawed.Thawed, t.thawed.Ranges
	}
	// The last evaluation may well have metrics of its own, and no later one could make up for them.
	if last := t.evaluates() && t.task.Round == r.config.Rounds; r.state.Compact != nil && !last {
		terms.Expected = *r.state.Compact.expected(t)
	}
	if r.state.Privacy != nil {
		terms.Privacy, terms.Norm = r.config.plan, r.state.Privacy.Norm
	}
	if at.server, err = begin(t, terms, committee); err == nil {
		err = r.noteBegun(t)
	}
	if err != nil {
		return nil, fatal{err}
	}

	label := at.server.Label()
	t.task.Offer = at.server.Offer()
	t.report.Label = hex.EncodeToString(label[:])
	t.report.Committee = &CommitteeReport{Size: len(committee.members), Threshold: committee.threshold}
	r.log.Debug("attempt", "round", t.task.Round, "task", t.kind.String(), "label", t.report.Label)
	return at, nil
}

// noteBegun is the point from which a round is spent, even if the server is killed.
func (r *run) noteBegun(t *tally) error {
	r.spend(t.evaluates())
	if r.folder != nil && (r.config.plan != nil || r.config.Charter != nil && !t.evaluates()) {
		return r.folder.Begin(t.task.Round)
	}
	return nil
}

func beginUnchartered(t *tally, a stage.Attempt, c committee) (summer, error) {
	for _, member := range c.members {
		a.Committee = append(a.Committee, member.Decryptor.Key)
		t.task.Committee = append(t.task.Committee, member.Decryptor.Credential[:]...)
	}
	a.ModelHash = taskHash(t.model.Hash, t.task.Config)
	if t.groups != nil {
		g, err := stage.NewGroups(a, t.names(), t.groups.most)
		return t.groups.begin(g, stage.Sender), err
	}
	return stage.NewServer(a)
}

func (at *attempt) add(p *hub.Peer, header wire.Upload, upload []byte) error {
	sender, err := at.sender(upload)
	if err != nil {
		return err
	}
	if sender != p.Client.Key {
		return errors.New("the upload is not under the key with which its client joined")
	}
	if err := at.server.Add(upload); err != nil {
		return err
	}
	at.mu.Lock()
	defer at.mu.Unlock()
	at.credentials[sender] = p.Client.Credential
	at.survivors, at.maskMicros = append(at.survivors, p), append(at.maskMicros, max(header.MaskMicros, 0))
	return nil
}
