package stage

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A study plays rounds through the real protocol, and keeps the ranges.
type study struct {
	t *testing.T
	Attempt
	committee []*secagg.Decryptor
	rng       *rand.Rand
}

func newStudy(t *testing.T, clients int, model ...tensor.Tensor) *study {
	a, committee := sampleAttempt(3)
	a.Model, a.Clients, a.Ranges = model, clients, nil
	return &study{t, a, committee, rand.New(rand.NewPCG(1, 2))}
}

func floats(t tensor.Tensor) []float64 {
	xs := make([]float64, t.Len())
	t.ReadFloats(xs, 0)
	return xs
}

// A change gives what a client adds to one value of a tensor.
type change func(client int, name string, i int) float64

// train returns the clients' updates, and their weighted mean in float64.
func (s *study) train(by change) (updates []quantize.Update, mean map[string][]float64) {
	mean, total := map[string][]float64{}, float64(s.Clients*(s.Clients+19)/2)
	for c := range s.Clients {
		u := quantize.Update{Weight: float64(10 + c), Seed: uint64(c), Metrics: map[string]float64{"loss": 2}}
		for _, t := range s.Model {
			values, local := floats(t), t.Clone()
			for i := range values {
				values[i] += by(c, t.Name, i)
			}
			if local.WriteFloats(values, 0); c == 0 {
				mean[t.Name] = make([]float64, t.Len())
			}
			for i, x := range floats(local) {
				mean[t.Name][i] += x * u.Weight / total
			}
			u.Tensors = append(u.Tensors, local)
		}
		updates = append(updates, u)
	}
	return updates, mean
}

// play returns a round's result, and each tensor's distance from the true mean over that of the
// model, which stays.
func (s *study) play(by change) (Result, map[string]float64) {
	s.t.Helper()
	updates, mean := s.train(by)
	result := run(s.t, s.Attempt, s.committee, updates...)
	s.Round, s.Ranges = s.Round+1, result.Ranges
	off := map[string]float64{}
	for i, t := range result.Tensors {
		off[t.Name] = distance(floats(t), mean[t.Name]) / max(distance(floats(s.Model[i]), mean[t.Name]), 1e-12)
	}
	return result, off
}

func distance(a, b []float64) (d float64) {
	for i := range a {
		d += (a[i] - b[i]) * (a[i] - b[i])
	}
	return math.Sqrt(d)
}

func (s *study) unrelated(size float64) change {
	return func(int, string, int) float64 { return size * s.rng.NormFloat64() }
}

// alike has all clients make the same change.
func alike(size float64) change {
	return func(_ int, _ string, i int) float64 { return size * math.Sin(float64(i*i)) }
}

func compactStudy(t *testing.T, clients int) *study {
	s := newStudy(t, clients, tensor.Zeros("a", tensor.Float32, []int{70, 43}), tensor.Zeros("bias", tensor.Float32, []int{300}), tensor.Zeros("b", tensor.Float32, []int{20, 20}))
	s.Compact = true
	return s
}

func skipped(r Result) []string { return slices.Concat(r.Wrapped, r.Drowned, r.Thawed) }

func TestCompactRoundsGiveTheMeanOfEveryType(t *testing.T) {
	s := newStudy(t, 6, tensor.Zeros("count", tensor.Int64, []int{3}), tensor.Zeros("bias", tensor.Float32, []int{500}))
	for _, dtype := range []tensor.DType{tensor.Float32, tensor.Float64, tensor.Float16, tensor.BFloat16} {
		s.Model = append(s.Model, tensor.Zeros(string(dtype), dtype, []int{33, 65}))
	}
	s.Compact = true
	for round := range 4 {
		noise := s.unrelated(0.01)
		result, off := s.play(func(c int, name string, i int) float64 {
			if name == "count" {
				return 7
			}
			return noise(c, name, i)
		})
		if len(skipped(result)) > 0 || result.Metrics["loss"] != 2 || result.Weight != 75 {
			t.Fatalf("round %d: skipped %q, with the metrics %v and the weight %g", round, skipped(result), result.Metrics, result.Weight)
		}
		for _, each := range s.Model {
			// Six clients' rounding is a tenth of the mean change.
			least, most := 0.0, 0.01
			if round > 0 && quantize.Rotates(each) {
				least, most = 0.03, 0.2
			}
			if got := off[each.Name]; got < least || got > most {
				t.Errorf("round %d: %v is off by %.3g of its change, want %g to %g", round, each, got, least, most)
			}
		}
	}
}

func TestCompactRunsRecoverFromAnyChangeInSize(t *testing.T) {
	oneValue := func(_ int, _ string, i int) float64 { return 0.5 * float64(1-min(i, 1)) }
	for _, clients := range []int{3, 16} {
		for name, after := range map[string]func(*study) change{
			"a thousandfold":        func(s *study) change { return s.unrelated(10) },
			"a thousandfold, alike": func(*study) change { return alike(10) },
			"a thousandth":          func(s *study) change { return s.unrelated(1e-5) },
			"a trillionfold":        func(s *study) change { return s.unrelated(1e10) },
			"zero":                  func(s *study) change { return s.unrelated(0) },
			"one value":             func(*study) change { return oneValue },
		} {
			t.Run(fmt.Sprint(clients, " clients, ", name), func(t *testing.T) {
				s := compactStudy(t, clients)
				s.play(s.unrelated(0.01))
				for _, by := range []change{after(s), s.unrelated(0.01)} {
					for round := range 4 {
						result, off := s.play(by)
						for i, each := range s.Model {
							kept := slices.Contains(skipped(result), each.Name)
							switch {
							case kept && (round == 3 || !result.Tensors[i].Equal(each)):
								t.Errorf("round %d: %q is skipped too late, or has moved", round, each.Name)
							case kept || !quantize.Rotates(each):
							case round == 3 && off[each.Name] > 1, off[each.Name] > 2 && !slices.Contains(result.Coarse, each.Name), off[each.Name] > 6:
								t.Errorf("round %d: %q is off by %.3g of its change, with %d limited", round, each.Name, off[each.Name], result.Limited)
							}
						}
					}
				}
			})
		}
	}
}

func TestAWrapIsCaughtAndCostsOnlyItsTensor(t *testing.T) {
	s := compactStudy(t, 12)
	s.play(s.unrelated(0.01))
	noise, together := s.unrelated(0.01), alike(0.05)
	by := func(c int, name string, i int) float64 {
		if name == "a" {
			return together(c, name, i)
		}
		return noise(c, name, i)
	}
	before := s.Ranges["a"].Bound
	result, off := s.play(by)
	if !slices.Equal(skipped(result), []string{"a"}) || len(result.Wrapped) != 1 || !result.Tensors[0].Equal(s.Model[0]) {
		t.Fatalf("wrapped %q of %q, want only a, and unchanged", result.Wrapped, skipped(result))
	}
	if off["b"] > 0.3 || off["bias"] > 1e-3 || result.Metrics["loss"] != 2 || s.Ranges["a"].Bound < 2*before {
		t.Errorf("the others are off by %v, the metrics are %v, and the bound went from %g to %g", off, result.Metrics, before, s.Ranges["a"].Bound)
	}
	if result, off := s.play(by); len(skipped(result)) > 0 || off["a"] > 0.1 {
		t.Errorf("the next round skipped %q, and is off by %v", skipped(result), off)
	}
}

func TestChangesThatCancelLimitNobody(t *testing.T) {
	s := compactStudy(t, 4)
	by := func(c int, name string, i int) float64 {
		return alike(1)(c, name, i)*float64(1-c%2*2)/float64(10+c) + 1e-3*s.rng.NormFloat64()
	}
	for range 3 {
		s.play(by)
	}
	if result, _ := s.play(by); result.Limited != 0 {
		t.Errorf("%d clients are still limited", result.Limited)
	}
}

func TestTheWidthFollowsTheCohort(t *testing.T) {
	model := []tensor.Tensor{tensor.Zeros("w", tensor.Float32, []int{817_872})}
	for clients, most := range map[int]float64{3: 0.31, 100: 0.31, 400: 0.36, 1600: 0.42, 65_535: 0.6} {
		a, _ := sampleAttempt(5)
		a.Model, a.Clients, a.Compact, a.Ranges = model, clients, true, quantize.Ranges{"w": {Bound: 1, Rotated: true}}
		s := must(NewServer(a))
		size := float64(s.Round().Params().UploadSize()) / float64(len(model[0].Data))
		if size > most || size < float64(digitBits(clients))/32 {
			t.Errorf("%d clients upload %.3f of the model in digits of %d bits, want at most %g", clients, size, digitBits(clients), most)
		}
	}
	for clients, want := range map[int]int{2: 8, 100: 8, 101: 9, 400: 9, 401: 10, 65_535: 13} {
		if got := digitBits(clients); got != want {
			t.Errorf("%d clients take %d bits, want %d", clients, got, want)
		}
	}
}

func TestASmallModelHasRoomForTheMetricsThatItExpects(t *testing.T) {
	s := compactStudy(t, 3)
	s.Evaluate = true
	size := func() int { return must(NewServer(s.Attempt)).Round().Params().UploadSize() }
	report := func(extra int) Result {
		u := quantize.Update{Weight: 1, Metrics: map[string]float64{"val_f1": 0.5}}
		for i := range extra {
			u.Metrics[fmt.Sprint("class_", i)] = float64(i)
		}
		result := run(t, s.Attempt, s.committee, u, u, u)
		if s.Expected = result.Expected; result.Metrics["val_f1"] != 0.5 || len(result.Metrics)+len(result.OmittedMetrics) != 1+extra {
			t.Fatalf("with %d more, the metrics are %v, and %q are omitted", extra, result.Metrics, result.OmittedMetrics)
		}
		return result
	}
	roomy := size()
	if report(0); size() > roomy/20 {
		t.Errorf("one metric takes %d bytes of %d", size(), roomy)
	}
	for _, extra := range []int{3, 20} {
		if first := report(extra); !slices.Contains(first.OmittedMetrics, fmt.Sprint("class_", extra-1)) {
			t.Errorf("%q are omitted the first time", first.OmittedMetrics)
		}
		if report(0); len(report(extra).OmittedMetrics) > 0 {
			t.Errorf("%d more metrics are omitted the second time too", extra)
		}
	}
	s.Model, s.Expected = []tensor.Tensor{tensor.Zeros("w", tensor.Float32, []int{smallModel})}, []string{"loss"}
	if got := report(3); len(got.OmittedMetrics) > 0 {
		t.Errorf("a large model omits %q", got.OmittedMetrics)
	}
}

func TestLargeRoundsThatComeBackStopWrapping(t *testing.T) {
	for _, period := range []int{2, 7} {
		s := compactStudy(t, 12)
		s.Model = s.Model[2:]
		var wraps []int
		for round := range 4*period + 1 {
			size := 0.001
			if round%period == period-1 {
				size = 0.03
			}
			if result, _ := s.play(alike(size)); len(skipped(result)) > 0 {
				wraps = append(wraps, round)
			}
		}
		if !slices.Equal(wraps, []int{period - 1, 2*period - 1}) {
			t.Errorf("with every %dth round large, the rounds %v are skipped", period, wraps)
		}
		high := s.Ranges["b"].Bound
		for range 2*period + 2 {
			s.play(alike(0.001))
		}
		if s.Ranges["b"].Bound > high/4 {
			t.Errorf("the bound stays at %g after the large rounds have ended", s.Ranges["b"].Bound)
		}
	}
}

func TestCompactKeepsVariancesPositiveAndTiedWeightsTied(t *testing.T) {
	s := newStudy(t, 5)
	for _, name := range []string{"bn.running_var", "embedding", "head", "other", "opposite"} {
		s.Model = append(s.Model, tensor.Zeros(name, tensor.Float32, []int{1, 256, 1, 1}))
	}
	s.Compact = true
	s.play(func(int, string, int) float64 { return 1 })
	// The variance and the other tensor take the same change, in which some values are tiny.
	result, off := s.play(func(c int, name string, i int) float64 {
		if name == "embedding" || name == "head" {
			return alike(1)(c, name, i+c)
		}
		if name == "opposite" {
			return -alike(1)(c, name, i+c)
		}
		return max(float64(i%2), 1e-4)
	})
	variance, embedding, head, other := result.Tensors[0], result.Tensors[1], result.Tensors[2], result.Tensors[3]
	if slices.Min(floats(variance)) <= 0 || slices.Min(floats(other)) >= 0 {
		t.Errorf("the least variance is %g, and the least of a tensor that is rotated is %g", slices.Min(floats(variance)), slices.Min(floats(other)))
	}
	if !slices.Equal(embedding.Data, head.Data) || off["head"] == 0 || off["head"] > 0.5 || off["other"] > 0.5 || off["opposite"] > 0.5 {
		t.Errorf("the tied tensors differ by %g, and all are off by %v", distance(floats(embedding), floats(head)), off)
	}
}

func TestCompactRefusesSettingsThatItWouldIgnore(t *testing.T) {
	for want, settings := range map[string]Settings{"leave out the 16 bits": {Bits: 16}, "leave out the fixed range": {FixedRange: 1}} {
		a, _ := sampleAttempt(3)
		a.Settings = settings
		a.Compact = true
		if _, err := NewServer(a); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
