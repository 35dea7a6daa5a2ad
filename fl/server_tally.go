package fl

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"runtime"
	"runtime/debug"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/edition"
	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	maxNamed     = 20   // dropouts or tensors in a report
	maxOmitted   = 64   // metrics named in a report
	maxWarned    = 1024 // names that a run warns of
	uploadBudget = 64 << 20
)

// A tally is one sum over a cohort: a round's training, or its evaluation.
type tally struct {
	kind   wire.Kind
	model  *edition.Edition
	config Config
	cohort []*hub.Peer
	busy   []*hub.Peer     // drawn, but passed over
	slow   map[string]bool // the names of those, and of the late
	needed int             // the fewest survivors
	places int             // the most
	vacant int             // how many more clients the cohort may have
	task   wire.Task       // all but the client's seed
	report *SumReport

	groups   *groupSums         // nil for one sum
	thawed   *stage.Result      // in a round's second sum, the first one's
	survey   bool               // it sums only peaks
	peaks    map[string]float64 // in the sum after a survey, that one's
	skipped  []string           // tensors of which the sum has no mean
	unmasked unmasked           // under a charter
}

func (r *run) newTally(ctx context.Context, kind wire.Kind, round int, model *edition.Edition, config Config, size int, report *SumReport) (*tally, error) {
	encoded, err := config.encode()
	if err != nil {
		return nil, fatal{err}
	}
	if r.awaitFree(ctx, size); ctx.Err() != nil {
		return nil, ctx.Err() // before anything is spent
	}
	t := &tally{kind: kind, model: model, config: config, report: report}
	t.cohort, t.busy = r.sample(kind, round, size)
	t.vacant = cmp.Or(size, maxCohort) - len(t.cohort)
	t.task = wire.Task{Round: round, TimeoutMillis: r.config.RoundTimeout.Milliseconds(), Config: encoded, Aggregation: r.state.Aggregation}
	report.Sampled, t.needed, t.places = len(t.cohort), r.config.needed(len(t.cohort)), r.config.places(len(t.cohort))
	if len(t.cohort) < t.needed {
		return nil, fmt.Errorf("it needs %s, and has %d", count(t.needed, "client"), len(t.cohort))
	}
	return t, nil
}

func (t *tally) evaluates() bool { return t.kind == wire.KindEvaluate }

// second reports whether the tally follows another over the same updates.
func (t *tally) second() bool { return t.thawed != nil || t.peaks != nil }

// collect sends the task, and passes each upload of up to size bytes to add, until all clients
// or enough have answered, or the deadline passes. It fails if too few survive.
func (r *run) collect(ctx context.Context, t *tally, size int64, add func(*hub.Peer, wire.Upload, []byte) error) error {
	whole, err := tensor.Encode(t.model.Model, nil)
	if err != nil {
		return fatal{err}
	}
	buffers := r.config.MaxUploads
	if buffers == 0 {
		if buffers = int(min(max(uploadBudget/size, 2), 64)); size > uploadBudget {
			buffers = 1
		}
	}
	cohort, round := slices.Concat(t.cohort, t.busy), t.task.Round
	defer showProgress(func() { r.logTransfers(round, cohort) })()
	exchange := r.hub.Ask(ctx, t.cohort, hub.Call{
		Kind: t.kind,
		Message: func(p *hub.Peer) (any, [][]byte) {
			task := t.task
			named, body := t.download(p, whole)
			task.Seed, task.Model = r.taskSeed(task.Round, p), named
			if t.groups != nil {
				task.Offer = t.groups.Groups.Offer(p.Name)
			}
			return task, body
		},
		Model:   t.named(),
		Timeout: r.config.RoundTimeout,
		Needed:  t.needed,
		Enough:  min(r.config.Enough, t.places),
		Reply:   wire.KindUpload,
		MaxBody: size,
		Buffers: buffers,
		Accept: func(p *hub.Peer, m *wire.Message, body []byte) error {
			var header wire.Upload
			if err := m.Header(&header); err != nil {
				return err
			}
			if err := add(p, header, body); err != nil {
				return err
			}
			r.log.Debug("upload added", "round", t.task.Round, "task", t.kind.String(), "name", p.Name)
			return nil
		},
	})
	t.await(exchange, r.config.RoundTimeout)
	outcome := exchange.Close()
	if ctx.Err() != nil {
		return ctx.Err()
	}

	t.report.Clients, t.report.UploadBytes, t.report.DownloadBytes = outcome.Accepted, outcome.Received, outcome.Sent
	t.report.Dropouts = r.noteDropouts(t, "client left out", outcome.Failures)
	if !t.second() {
		r.noteLate(t, outcome.Late)
	}
	if outcome.Accepted < t.needed {
		return fmt.Errorf("only %d of %d clients survived, and a sum needs %d%s", outcome.Accepted, len(t.cohort), t.needed, firstReason(t.report.Dropouts))
	}
	return nil
}

// noteDropouts logs every failure, and returns those that fit in a report.
func (r *run) noteDropouts(t *tally, message string, failures []hub.Failure) (dropouts []Dropout) {
	for _, f := range failures {
		level := slog.LevelWarn
		if t.evaluates() || f.Reason == hub.Declined+sittingOut {
			level = slog.LevelDebug // having no test data, or sitting out, is routine
		}
		r.log.Log(context.Background(), level, message, "round", t.task.Round, "task", t.kind.String(), "name", f.Peer.Name, "reason", f.Reason)
		if len(dropouts) < maxNamed {
			dropouts = append(dropouts, Dropout{Name: f.Peer.Name, Reason: f.Reason})
		}
	}
	return dropouts
}

// noteGaps reports the metrics, and what only some clients sent.
func (r *run) noteGaps(t *tally, mean quantize.Mean) {
	t.report.Metrics = mean.Metrics
	t.report.PartialMetrics = r.warnOf(t, "some clients have no value for these metrics: each is the mean over the others", mean.PartialMetrics, maxOmitted)
	t.report.OmittedMetrics = r.warnOf(t, "these metrics are left out: too few clients have a value, or there was no room", mean.OmittedMetrics, maxOmitted)
	t.report.PartialTensors = r.warnOf(t, "not every client shares these tensors: only those that do count in them", mean.PartialTensors, maxNamed)
}

// warnOf returns the first most of names, and warns of them unless it has said the same of each before.
func (r *run) warnOf(t *tally, message string, names []string, most int) []string {
	names = names[:min(len(names), most)]
	news := false
	for _, name := range names {
		if key := [2]string{message, name}; !r.warned[key] && len(r.warned) < maxWarned {
			r.warned[key], news = true, true
		}
	}
	if news {
		r.log.Warn(message, "round", t.task.Round, "task", t.kind.String(), "names", names)
	}
	return names
}

func firstReason(dropouts []Dropout) string {
	if len(dropouts) == 0 {
		return ""
	}
	return fmt.Sprintf(" (%s: %s)", dropouts[0].Name, dropouts[0].Reason)
}

// reclaim frees the large buffers of a phase before the next one makes its own. Left to its own
// pace, the collector would let a server with a large model grow to twice what it needs.
func reclaim(uploadSize int64) {
	switch {
	case uploadSize > uploadBudget:
		debug.FreeOSMemory()
	case uploadSize > uploadBudget/64: // the buffers fill the budget, and the next phase can reuse their pages
		runtime.GC()
	}
}
