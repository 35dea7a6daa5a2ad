package fl_test

import (
	"context"
	"math"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A model of surveyedValues has a survey, and one of streamedValues is streamed too.
const surveyedValues, streamedValues = 1 << 20, 1<<21 + 5

// sparse is a stepper that moves only every thousandth value, which is quick under the race detector.
func sparse(i int) trainer {
	tr := stepper(i)
	tr.fit = func(_ context.Context, task fl.Task) (fl.Update, error) {
		values := must(tensor.Values[float32](task.Parameters[0]))
		for k := 0; k < len(values); k += 1000 {
			values[k] += float32(i)
		}
		return fl.Update{Parameters: task.Parameters, NumExamples: i, Metrics: fl.Metrics{"loss": float64(i)}}, nil
	}
	return tr
}

func wantSparse(t *testing.T, values []float32, want float64) {
	t.Helper()
	var moved, others []float32
	for k := 0; k+1 < len(values); k += 1000 {
		moved, others = append(moved, values[k]), append(others, values[k+1])
	}
	wantAll(t, moved, want)
	wantAll(t, others, 0)
}

func TestFirstRoundOfALargeModelCostsWhatLaterOnesDo(t *testing.T) {
	t.Parallel()
	var fits atomic.Int32
	m := serveMetered(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(surveyedValues), MinClients: 3}, 5)
	m.joinThree(func(i int) trainer { return sparse(i).before(func(context.Context, fl.Task) { fits.Add(1) }) })
	wantSparse(t, m.finish(), 2*threeSteppers)
	first := m.reports[0]
	if m.tolls[1].up > 1.2*m.tolls[2].up || m.tolls[1].down > 2.01 || fits.Load() != 6 || first.NumExamples != 6 || first.Metrics["loss"] != threeSteppers {
		t.Errorf("%d fits moved %.3f, and the first round is %+v", fits.Load(), m.tolls[1:], first)
	}
}

func TestReleasedClientGetsNoSurvey(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(surveyedValues), MinClients: 3})
	f.seat(3)
	f.join("c1", sparse(1))
	f.join("c2", sparse(2))
	var task wire.Task
	f.puppet("old", wire.RoleClient).expect(wire.KindFit, &task)
	if layout := task.Offer[6+4+16+len("\x00notes")+4:]; layout[0] != 1 {
		t.Errorf("its layout has version %d", layout[0])
	}
}

func TestLongPrivateUploadHasAllItsNoise(t *testing.T) {
	t.Parallel()
	model := zeros(streamedValues)
	s := newStudy(t, 3, 0, func(terms *charter.Terms) {
		terms.Rounds, terms.Model, terms.Privacy = 1, charter.ModelOf(model), &privacy.Budget{Epsilon: 7.82, Clip: 2}
	})
	f := serve(t, fl.ServerConfig{Charter: s.charter, Parameters: model})
	for _, name := range []string{"c1", "c2", "c3"} {
		join(t, idler(), s.node(name, f.url))
	}
	f.finish()
	// dp-accounting gives 7.82 for a multiplier of 6.5 in 100 rounds, and so for 0.65 in one. One of three may be corrupt.
	wantNoise(t, f.model, 0, 0.65*2*math.Sqrt(3.0/2)/3)
	if took := f.reports[0].MaskSeconds; took != 0 {
		t.Errorf("the clients have told that they masked for %g s", took)
	}
}

// These do not run in parallel, since a node has only 2 s to come back.

func TestUploadThatBreaksOffAfterASurveyChangesNothing(t *testing.T) {
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(streamedValues), Aggregation: fl.NFSA{MinSurvivors: 2}, MinClients: 3})
	f.seat(3)
	l := f.link()
	l.sent.at(func() { l.down.Store(true); l.cut() }, 2*streamedValues)
	f.join("c1", sparse(1))
	f.join("c2", sparse(2))
	join(t, sparse(3), fl.NodeConfig{Server: l.url, Name: "c3"})
	wantSparse(t, f.finish(), 5.0/3)
	if r := f.reports[0]; r.Sampled != 3 || r.Clients != 2 || r.NumExamples != 3 || len(r.Dropouts) != 1 || r.Dropouts[0].Name != "c3" {
		t.Errorf("got %+v", r)
	}
}

func TestCharteredStreamIsSentAgainWithoutTrainingOrMasking(t *testing.T) {
	defer fl.ShowProgressEvery(20 * time.Millisecond)()
	model := zeros(streamedValues)
	s := newStudy(t, 3, 3, func(terms *charter.Terms) { terms.Rounds, terms.Model = 1, charter.ModelOf(model) })
	f := serve(t, fl.ServerConfig{Charter: s.charter, Parameters: model})
	for _, name := range []string{"d1", "d2", "d3"} {
		decrypt(t, s.node(name, f.url))
	}
	l := f.link()
	l.sent.at(func() {
		for !f.log.has("receiving uploads") && f.ctx.Err() == nil {
			time.Sleep(time.Millisecond)
		}
		l.cut()
	}, 2*streamedValues)
	var fits atomic.Int32
	join(t, sparse(1), s.node("c1", f.url))
	join(t, sparse(2), s.node("c2", f.url))
	// Its ledger would refuse to mask a second upload.
	join(t, sparse(3).before(func(context.Context, fl.Task) { fits.Add(1) }), s.node("c3", l.url))
	wantSparse(t, f.finish(), threeSteppers)
	if sent := float64(l.sent.Load()) / (4 * streamedValues); fits.Load() != 1 || sent < 1.5 || sent > 1.9 {
		t.Errorf("%d fits, and %.2f times the model went up", fits.Load(), sent)
	}
	wantText(t, f.log, `msg="receiving uploads"`)
}

func TestDownloadGoesOnWhereItBroke(t *testing.T) {
	defer fl.ShowProgressEvery(5 * time.Millisecond)()
	const values, size = 1 << 20, 4 << 20
	model := append(zeros(values), tensor.Zeros("head", tensor.Float16, []int{3}))
	var intact atomic.Int32
	tr := stepper(1)
	tr.fit = func(_ context.Context, task fl.Task) (fl.Update, error) {
		if task.Parameters[0].Equal(model[0]) {
			intact.Add(1)
		}
		shift(task.Parameters[1:], func() float64 { return 1 })
		return fl.Update{Parameters: task.Parameters[1:], NumExamples: 1}, nil
	}
	for at := 0; at < size; at += 4099 {
		model[0].Data[at&^3] = byte(at)
	}
	f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: model, Aggregation: fl.NFSA{MinSurvivors: 2}, MinClients: 2})
	f.seat(3)
	l := f.link()
	n := join(t, tr, fl.NodeConfig{Server: l.url, Name: "c2"})
	var cuts atomic.Int32
	l.received.at(func() { // once it has read all but a chunk for each cut, which may be lost
		shown := regexp.MustCompile(`"downloading the model".* percent=` + []string{`(1[89]|2\d)`, `(3[6-9]|[45]\d)`, `(5[4-9]|[67]\d)`}[cuts.Add(1)-1])
		for !shown.MatchString(n.log.String()) && f.ctx.Err() == nil {
			time.Sleep(time.Millisecond)
		}
		l.cut()
	}, size/4, size/2, 3*size/4)
	f.join("c1", tr)
	f.finish()
	if share := float64(l.received.Load()) / size; intact.Load() != 4 || share > 1.25 || floats(f.model[1])[0] != 2 {
		t.Errorf("%.2f times the model came down; intact in %d fits; the head is %v", share, intact.Load(), floats(f.model[1]))
	}
	if text := n.log.String(); strings.Count(text, "going on with a download") != 3 || strings.Contains(text, "asking for the whole model") {
		t.Error(text)
	}
	wantText(t, n.log, `msg="downloading the model"`, "of_mb=4")
}

func TestDownloadThatIsNotTheClientsIsFetched(t *testing.T) {
	t.Parallel()
	s := newImpostor(t)
	join(t, stepper(1), fl.NodeConfig{Server: s.url})
	g := s.welcome()
	g.send(wire.KindFit, 7, wire.Task{Round: 1, TimeoutMillis: patience.Milliseconds(), Aggregation: "none", Model: &wire.Model{Hash: make([]byte, 32), Skipped: 9}}, []byte("the rest"))
	if id, _ := g.expect(wire.KindFetch, nil); id != 7 {
		t.Errorf("it fetches task %d", id)
	}
}
