package fl_test

import (
	"context"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	gonum "gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/floats/scalar"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/tensor"
)

var writeCompactFixture = flag.String("write-compact-fixture", "", "write a compact run of two rounds to this new folder")

const layerValues = 32 * 40

// layer has a tensor that a compact run rounds, and one that it does not.
func layer() fl.Parameters {
	return fl.Parameters{tensor.Zeros("weight", tensor.Float32, []int{32, 40}), tensor.Zeros("bias", tensor.Float32, []int{4})}
}

// A script gives what client i adds to the weight in a round.
type script func(i, round int) []float64

func noise(i, round int, size float64) []float64 {
	random, values := rand.New(rand.NewPCG(uint64(i), uint64(round))), make([]float64, layerValues)
	for k := range values {
		values[k] = size * random.NormFloat64()
	}
	return values
}

func steady(i, round int) []float64 { return noise(i, round, 0.01) }

// actor follows the script with one example, and adds 1 to the bias.
func (s script) actor(i int) trainer {
	tr := stepper(1)
	tr.fit = func(_ context.Context, task fl.Task) (fl.Update, error) {
		changes := s(i, task.Round)
		shift(task.Parameters[:1], func() (x float64) { x, changes = changes[0], changes[1:]; return x })
		shift(task.Parameters[1:], func() float64 { return 1 })
		return fl.Update{Parameters: task.Parameters, NumExamples: 1, Metrics: fl.Metrics{"loss": 2}}, nil
	}
	return tr
}

// miss returns how far the weight's step from before to after is from the mean of so many actors,
// and the size of that mean, as root mean squares.
func (s script) miss(clients, round int, before, after fl.Parameters) (miss, size float64) {
	mean, from := make([]float64, layerValues), floats(before[0])
	for i := 1; i <= clients; i++ {
		for k, x := range s(i, round) {
			mean[k] += x / float64(clients)
		}
	}
	for k, to := range floats(after[0]) {
		miss, size = math.Hypot(miss, to-from[k]-mean[k]), math.Hypot(size, mean[k])
	}
	return miss / math.Sqrt(layerValues), size / math.Sqrt(layerValues)
}

// record plays a run, and returns the first model and that of each round.
func record(t *testing.T, config fl.ServerConfig, joinAll func(*federation)) (f *federation, models []fl.Parameters) {
	started := make(chan struct{})
	models = []fl.Parameters{config.Parameters}
	config.OnRound = func(fl.Report) {
		<-started
		models = append(models, f.server.Model())
	}
	f = serve(t, config)
	close(started)
	joinAll(f)
	f.finish()
	return f, models
}

func compactRun(rounds int) fl.ServerConfig {
	return fl.ServerConfig{Rounds: rounds, Parameters: layer(), Aggregation: fl.NFSA{Compact: true, Decryptors: 1}, MinClients: 4, EvaluateEvery: rounds}
}

func (s script) cast(f *federation) { s.castOf(f, 4) }

func (s script) castOf(f *federation, clients int) {
	f.seat(1)
	for i := 1; i <= clients; i++ {
		f.join(fmt.Sprint("c", i), s.actor(i))
	}
}

func TestCompactRoundMovesUnderHalfAModel(t *testing.T) {
	t.Parallel()
	m := serveMetered(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(paperValues), Aggregation: fl.NFSA{Compact: true}, MinClients: 3}, 5)
	n := m.joinThree(jitterer)
	m.finish()
	t.Logf("up and down, in sizes of the model: %.4f", m.tolls[1:])
	if r, got := m.reports[1], m.tolls[2]; got.up > 0.33 || got.down > 0.15 || r.Skipped > 0 || r.Evaluation.Clients != 3 || n.log.has("asking for the whole model") {
		t.Errorf("the rounds moved %.4f, and the last is %+v", m.tolls[1:], r)
	}
}

func TestCompactModelFollowsTheMeanAndLosesNoSmallChange(t *testing.T) {
	t.Parallel()
	// One value in each block of steps is so large that rounding alone would leave the others at 0.
	const rounds = 12
	spiky := script(func(int, int) []float64 {
		values := slices.Repeat([]float64{0.05}, layerValues)
		for k := 0; k < len(values); k += 256 {
			values[k] = 1
		}
		return values
	})
	f, models := record(t, compactRun(rounds), spiky.cast)
	if first := floats(models[1][0])[1]; first != 0 {
		t.Errorf("a small value's first step is %g, so the test shows nothing", first)
	}
	// A small value should have reached 0.6. Its last step may be off by 0.06, and uploads add noise.
	if miss := gonum.Distance(floats(f.model[0]), gonum.ScaleTo(make([]float64, layerValues), rounds, spiky(0, 0)), 2) / math.Sqrt(layerValues); miss > 0.15 {
		t.Errorf("the values are off by %g", miss)
	}
	if bias, last := floats(f.model[1]), f.reports[rounds-1]; !scalar.EqualWithinAbs(bias[0], rounds, 1e-5) || last.Metrics["loss"] != 2 || *last.Loss != 1 {
		t.Errorf("the bias is %v, and the last report %+v", bias, last)
	}
}

func TestTensorThatIsSetOnceGetsAllOfItsChange(t *testing.T) {
	t.Parallel()
	const rounds = 10
	once := script(func(_, round int) []float64 { return noise(0, 0, float64(max(2-round, 0))) })
	f, models := record(t, compactRun(rounds), once.cast)
	first, _ := once.miss(4, 1, models[0], models[1])
	last, _ := once.miss(4, 1, models[0], f.model)
	if first < 0.05 || last > 1e-6 || !models[rounds-1][0].Equal(f.model[0]) {
		t.Errorf("it is off by %g after its round, and by %g at the end, or still moves", first, last)
	}
}

func TestCompactRunRecoversFromAnyShock(t *testing.T) {
	t.Parallel()
	const rounds, shock = 9, 3
	for name, change := range map[string]script{
		"a thousandfold for good": func(i, round int) []float64 { return noise(i, round, 10) },
		"a thousandth for good":   func(i, round int) []float64 { return noise(i, round, 1e-5) },
		"zero for three rounds":   func(i, round int) []float64 { return noise(i, round, 0.01*float64(min(round/(shock+3), 1))) },
		"one coordinate":          func(i, round int) []float64 { return append([]float64{float64(i)}, make([]float64, layerValues-1)...) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := script(func(i, round int) []float64 {
				if round < shock {
					return steady(i, round)
				}
				return change(i, round)
			})
			f, models := record(t, compactRun(rounds), s.cast)
			carried := 0.0 // at most: a step's error is a tenth of it
			for i, r := range f.reports {
				miss, size := s.miss(4, r.Round, models[i], models[i+1])
				switch {
				case r.Status != fl.RoundOK || r.Round >= rounds-1 && r.Skipped+r.Limited > 0:
					t.Errorf("round %d is %+v", r.Round, r)
				case r.Skipped > 0:
					if !models[i+1][0].Equal(models[i][0]) {
						t.Errorf("round %d has no mean change, and the weight moved", r.Round)
					}
					continue
				case miss > 0.35*size+carried && r.Limited == 0, miss > size+carried: // limited clients' weights differ
					t.Errorf("round %d misses a mean change of %.2g by %.2g, with %d limited", r.Round, size, miss, r.Limited)
				}
				carried = 0.15 * (size + carried)
			}
		})
	}
}

func TestWrappedTensorKeepsItsValuesAndIsReported(t *testing.T) {
	t.Parallel()
	// In round 3 more clients than surely fit point one way, each as far as it may. In round 5 none moves.
	const clients = 12
	s := script(func(i, round int) []float64 {
		return map[int][]float64{1: steady(i, 1), 2: steady(i, 2), 3: noise(0, 0, 1), 4: noise(0, 0, 1), 5: noise(0, 0, 0)}[round]
	})
	config := compactRun(5)
	config.Strategy, config.Dir, config.MinClients = must(fedavg.FedAvgM()), t.TempDir(), clients
	f, models := record(t, config, func(f *federation) { s.castOf(f, clients) })
	if models[5][0].Equal(models[4][0]) {
		t.Error("momentum moves no tensor whose mean change is zero, so the test shows nothing")
	}
	r := readHistory(t, config.Dir)[2]
	if !slices.Equal(r.Wrapped, []string{"weight"}) || r.Skipped != 1 || !models[3][0].Equal(models[2][0]) || models[3][1].Equal(models[2][1]) {
		t.Errorf("round 3 is %+v", r)
	}
	if total := f.server.Status().Totals.Skipped; total != 1 || models[4][0].Equal(models[3][0]) {
		t.Errorf("%d tensors were skipped, and round 4 is %+v", total, f.reports[3])
	}
	wantText(t, f.log, `level=WARN msg="these tensors keep their values for this round, since their compact sum outgrew its range`)
}

func TestCompactRunRoundsNoVarianceAndEveryFloatType(t *testing.T) {
	t.Parallel()
	config := compactRun(3)
	config.Parameters, config.EvaluateEvery = fl.Parameters{tensor.Zeros("bn.running_var", tensor.Float32, []int{9000}), tensor.Zeros("count", tensor.Int32, []int{40, 40})}, 1
	for _, d := range []tensor.DType{tensor.Float16, tensor.BFloat16, tensor.Float32, tensor.Float64} {
		config.Parameters = append(config.Parameters, tensor.Zeros(string(d), d, []int{33, 33}))
	}
	var nodes []*node
	f, models := record(t, config, func(f *federation) {
		f.seat(1)
		nodes = f.joinWanderers()
	})
	for i, each := range models[1] {
		levels := len(slices.Compact(slices.Sorted(slices.Values(floats(each)[:256]))))
		if rounded := levels > 8 && levels <= 16; rounded != (i >= 2) {
			t.Errorf("the first step of %v has %d levels in a block", each, levels)
		}
	}
	if nodes[0].log.has("asking for the whole model") || f.reports[2].Evaluation.Clients != 4 {
		t.Errorf("a client came to another model:\n%s", nodes[0].log)
	}
}

func TestCompactRunRefusesAReleasedClientButNoDecryptor(t *testing.T) {
	t.Parallel()
	f := serve(t, compactRun(1))
	f.puppet("released", wire.RoleDecryptor)
	p := f.dial()
	p.send(wire.KindHello, 0, p.hello("released", wire.RoleClient))
	wantText(t, p.reason(wire.KindBye), "this run is compact", "upgrade nfsa")

	for want, a := range map[string]fl.NFSA{"16 bits": {Compact: true, Bits: 16}, "fixed range": {Compact: true, FixedRange: 1}} {
		_, err := fl.NewServer(fl.ServerConfig{Rounds: 1, Aggregation: a})
		wantText(t, err, want)
	}
}

func TestCompactUnderACharter(t *testing.T) {
	t.Parallel()
	s := newStudy(t, 3, 0, func(terms *charter.Terms) {
		terms.Rounds, terms.Model, terms.Aggregation.Compact = 3, charter.ModelOf(layer()), true
	})
	f, models := record(t, fl.ServerConfig{Charter: s.charter, Parameters: layer()}, func(f *federation) {
		for i := 1; i <= 3; i++ {
			join(t, script(steady).actor(i), s.node(fmt.Sprint("c", i), f.url))
		}
	})
	if miss, size := script(steady).miss(3, 3, models[2], models[3]); miss > 0.35*size || miss < 0.05*size || f.reports[2].Loss == nil {
		t.Errorf("round 3 misses %g by %g: %+v", size, miss, f.reports[2])
	}
	exact := newStudy(t, 3, 0).server()
	exact.Aggregation = fl.NFSA{Compact: true}
	_, err := fl.NewServer(exact)
	wantText(t, err, "compact is true, but the charter has false")
}

func TestCompactPrivateRunHasThePlannedNoiseInFewerBytes(t *testing.T) {
	t.Parallel()
	var runs []*federation
	for _, compact := range []bool{false, true} {
		config := privateRun(privacy.Budget{Epsilon: 8, Clip: 2, Metrics: lossToTen}, 2, 20_000)
		config.Aggregation = fl.NFSA{Decryptors: 3, Compact: compact}
		f := serve(t, config)
		for i := range 3 {
			f.join(fmt.Sprint("c", i), idler())
		}
		f.finish()
		wantNoise(t, f.model, 0, math.Sqrt(2)*f.reports[0].Noise)
		runs = append(runs, f)
	}
	exact, compact := runs[0].reports[1], runs[1].reports[1]
	if compact.UploadBytes >= exact.UploadBytes || compact.Evaluation.DownloadBytes > exact.Evaluation.DownloadBytes/6 || *compact.Epsilon != *exact.Epsilon {
		t.Errorf("the compact round is %+v with %+v, and the other %+v with %+v", compact, compact.Evaluation, exact, exact.Evaluation)
	}
}

func savedCompactRun(dir string, rounds int) fl.ServerConfig {
	config := savedRun(dir, rounds)
	config.Parameters, config.Aggregation = layer(), fl.NFSA{Decryptors: 3, Compact: true}
	return config
}

func TestCompactRunResumesWithItsCarriedError(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	play(t, savedCompactRun(dir, 2))
	unbroken := play(t, savedCompactRun("", 4)).finish()
	if !slices.Equal(play(t, resumed(savedCompactRun(dir, 4))).finish(), unbroken) {
		t.Error("the resumed run and an unbroken one gave different models")
	}

	// It may go on without rounding, and with it again.
	for i, compact := range []bool{false, true} {
		config := resumed(savedCompactRun(dir, 6+2*i))
		config.Aggregation = fl.NFSA{Decryptors: 3, Compact: compact}
		f := play(t, config)
		wantText(t, f.log, fmt.Sprint("compact_now=", compact))
		saved := must(os.ReadFile(fmt.Sprintf("%s/checkpoints/round-%06d.ckpt", dir, config.Rounds)))
		if wantText(t, string(saved[:200]), fmt.Sprintf(`{"version":%d,`, 1+2*i)); f.server.Status().Totals.Failed > 0 {
			t.Errorf("a round failed: %+v", f.reports)
		}
	}
}

func TestRunOfVersion3Resumes(t *testing.T) {
	t.Parallel()
	if *writeCompactFixture != "" {
		play(t, savedCompactRun(*writeCompactFixture, 2))
	}
	dir := t.TempDir()
	must(0, os.CopyFS(dir, os.DirFS("testdata/run-v3")))
	// This strategy's step is zero but for one value, so all else that moves was carried.
	config := resumed(savedCompactRun(dir, 3))
	nudge := &nudger{}
	config.Strategy = nudge
	before, f := must(tensor.Load(dir+"/model.safetensors")), play(t, config)
	moved := 0
	for k, x := range floats(f.model[0]) {
		if x != floats(before[0])[k] {
			moved++
		}
	}
	if moved < layerValues/2 || len(nudge.state) != 4 || len(readHistory(t, dir)) != 3 {
		t.Errorf("%d values moved, and the strategy got back %v", moved, nudge.state)
	}
}

// A nudger poses as FedAdam, and adds next to nothing to the first value.
type nudger struct{ state fl.Parameters }

func (*nudger) Name() string                        { return "fedadam" }
func (n *nudger) State() fl.Parameters              { return n.state }
func (n *nudger) Restore(state fl.Parameters) error { n.state = state; return nil }

func (*nudger) Step(_ int, global, _ fl.Parameters) (fl.Parameters, error) {
	next := fl.Parameters{global[0].Clone(), global[1].Clone()}
	next[0].WriteFloats([]float64{floats(next[0])[0] + 1e-6}, 0)
	return next, nil
}
