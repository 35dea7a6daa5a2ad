package stage

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func sampleModel(a, b float32, steps int64) []tensor.Tensor {
	return []tensor.Tensor{tensor.New("w", []int{1, 2}, []float32{a, b}), tensor.New("steps", nil, []int64{steps})}
}

// sampleAttempt returns an attempt of three clients, and its committee.
func sampleAttempt(decryptors int) (a Attempt, committee []*secagg.Decryptor) {
	a = Attempt{Run: "run", Round: 7, Model: sampleModel(1, -2, 5), Clients: 3, Ranges: quantize.Ranges{"w": {Bound: 0.5}}}
	for range decryptors {
		d := must(secagg.NewDecryptor())
		committee, a.Committee = append(committee, d), append(a.Committee, d.PublicKey())
	}
	return a, committee
}

func upload(s *Server, model []tensor.Tensor, u quantize.Update) []byte {
	return must(must(ParseOffer(s.Offer(), model)).Upload(nil, must(secagg.NewClient()), u))
}

func finish(t *testing.T, s *Server, committee []*secagg.Decryptor) Result {
	t.Helper()
	request := must(secagg.ParseRequest(must(s.Request())))
	for _, d := range committee {
		if err := s.AddAnswer(d.PublicKey(), must(d.Answer(request))); err != nil {
			t.Fatal(err)
		}
	}
	return must(s.Finish())
}

// run adds the updates, all at once, and finishes the attempt.
func run(t *testing.T, a Attempt, committee []*secagg.Decryptor, updates ...quantize.Update) Result {
	t.Helper()
	s := must(NewServer(a))
	var clients sync.WaitGroup
	for _, u := range updates {
		clients.Go(func() {
			if err := s.Add(upload(s, a.Model, u)); err != nil {
				t.Error(err)
			}
		})
	}
	clients.Wait()
	return finish(t, s, committee)
}

func TestRoundsGiveTheWeightedMean(t *testing.T) {
	for _, bits := range []int{32, 24, 16, 4} {
		a, committee := sampleAttempt(5)
		a.Bits, a.Clients, a.Ranges = bits, 4, nil
		var updates []quantize.Update
		var want float64
		for i, weight := range []float64{1, 60_000, 5_000_000} {
			x := float32(i + 2)
			updates = append(updates, quantize.Update{Tensors: sampleModel(x, -2, 9), Weight: weight, Metrics: map[string]float64{"x": float64(x)}})
			want += weight * float64(x) / 5_060_001
		}
		// The first round is precise at any width. Later, each client may be off by a step.
		for _, tolerance := range []float64{0, 3 * 12 / float64(must(secagg.Limit(bits, a.Clients)))} {
			r := run(t, a, committee[2:], updates...)
			w, steps := must(tensor.Values[float32](r.Tensors[0])), must(tensor.Values[int64](r.Tensors[1]))
			if math.Abs(float64(w[0])-want) > tolerance+0x1p-22 || w[1] != -2 || steps[0] != 9 ||
				r.Weight != 5_060_001 || r.Limited != 0 || math.Abs(r.Metrics["x"]-want) > 1e-14 {
				t.Fatalf("%d bits: w %v, steps %v, %+v; want %v", bits, w, steps, r, want)
			}
			a.Ranges = r.Ranges
		}
	}
}

func TestPackingShortensAnswers(t *testing.T) {
	a, committee := sampleAttempt(8)
	whole := must(NewServer(a)).AnswerSize()
	a.Packing = 2
	u := quantize.Update{Tensors: sampleModel(1.25, -2, 5), Weight: 1}
	r := run(t, a, committee[2:], u, u, u)
	if size := must(NewServer(a)).AnswerSize(); size > whole*6/10 || !r.Tensors[0].Equal(u.Tensors[0]) {
		t.Errorf("answers of %d bytes, against %d without packing; mean %v", size, whole, r.Tensors[0].Data)
	}
}

func TestEvaluationSumsOnlyWeightAndMetrics(t *testing.T) {
	a, committee := sampleAttempt(1)
	a.Evaluate = true
	r := run(t, a, committee,
		quantize.Update{Weight: 1, Metrics: map[string]float64{"loss": 8, "auc": 1}},
		quantize.Update{Weight: 1, Metrics: map[string]float64{"loss": 4}},
		quantize.Update{Weight: 2, Metrics: map[string]float64{"loss": 2}, Tensors: a.Model})
	if r.Tensors != nil || r.Weight != 4 || !maps.Equal(r.Metrics, map[string]float64{"loss": 4}) ||
		!slices.Equal(r.OmittedMetrics, []string{"auc"}) || !maps.Equal(r.Ranges, a.Ranges) {
		t.Errorf("%+v", r)
	}
}

func TestRefusedUploadsLeaveNoTrace(t *testing.T) {
	a, committee := sampleAttempt(3)
	a.MinSurvivors, a.MaxMetrics = 2, 2
	s := must(NewServer(a))
	with := func(metric string) quantize.Update {
		return quantize.Update{Tensors: a.Model, Weight: 1, Metrics: map[string]float64{metric: 3}}
	}
	first, stray := upload(s, a.Model, with("loss")), upload(s, a.Model, with("stray"))
	if err := errors.Join(s.Add(first), s.Add(upload(s, a.Model, with("loss")))); err != nil {
		t.Fatal(err)
	}
	_, masked, _ := cutNames(stray, 1)
	for name, bad := range map[string][]byte{
		"empty":           nil,
		"repeated":        first,
		"cut in a name":   stray[:6],
		"cut at the end":  stray[:len(stray)-1],
		"another version": append([]byte{2}, stray[1:]...),
		"too many names":  append(appendNames(nil, []string{"a", "b", "c"}), masked...),
		"a name twice":    append(appendNames(nil, []string{"a", "a"}), masked...),
		"an empty name":   append(appendNames(nil, []string{""}), masked...),
		"not UTF-8":       append(appendNames(nil, []string{"\xff"}), masked...),
		"another attempt": upload(must(NewServer(a)), a.Model, with("stray")),
	} {
		if s.Add(bad) == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	if !slices.Contains(s.Survivors(), must(Sender(first))) {
		t.Error("the sender is no survivor")
	}
	must(s.Request())
	if err := s.Add(stray); !errors.Is(err, secagg.ErrClosed) {
		t.Errorf("a late upload: %v", err)
	}
	if _, err := s.Finish(); !errors.Is(err, secagg.ErrTooFewAnswers) {
		t.Errorf("finishing early: %v", err)
	}
	if r := finish(t, s, committee); r.Weight != 2 || r.Metrics["loss"] != 3 || r.OmittedMetrics != nil {
		t.Errorf("%+v", r)
	}
}

func TestLargestUpload(t *testing.T) {
	a, _ := sampleAttempt(1)
	s, u := must(NewServer(a)), quantize.Update{Tensors: a.Model, Weight: 1, Metrics: map[string]float64{}}
	for i := range 64 {
		u.Metrics[fmt.Sprintf("%0*d", math.MaxUint8, i)] = 1
	}
	largest := upload(s, a.Model, u)
	if err := s.Add(largest); err != nil || len(largest) != s.MaxUploadSize() {
		t.Errorf("%d bytes, at most %d: %v", len(largest), s.MaxUploadSize(), err)
	}
}

func TestDecliningKeepsTheBuffer(t *testing.T) {
	a, _ := sampleAttempt(1)
	offer := must(ParseOffer(must(NewServer(a)).Offer(), a.Model))
	nan := quantize.Update{Tensors: sampleModel(float32(math.NaN()), 0, 0), Weight: 1}
	got, err := offer.Upload([]byte("header"), must(secagg.NewClient()), nan)
	if string(got) != "header" || err == nil || !strings.Contains(err.Error(), `tensor "w" holds a NaN`) {
		t.Errorf("%q, %v", got, err)
	}
}

func TestBadAttemptsAreRefused(t *testing.T) {
	for want, change := range map[string]func(*Attempt){
		"3 bits":            func(a *Attempt) { a.Bits = 3 },
		"4 bits":            func(a *Attempt) { a.Bits, a.Clients, a.Ranges = 4, 100, nil }, // at once, not in the second round
		"threshold is -1":   func(a *Attempt) { a.Threshold = -1 },
		"packing is 3":      func(a *Attempt) { a.Packing = 3 },
		"survivors is 1":    func(a *Attempt) { a.MinSurvivors = 1 },
		"set to 2000":       func(a *Attempt) { a.MaxMetrics = 2000 },
		"fixed range is -1": func(a *Attempt) { a.FixedRange = -1 },
		"no decryptors":     func(a *Attempt) { a.Committee = nil },
		"number is -1":      func(a *Attempt) { a.Round = -1 },
		"has 1025 bytes":    func(a *Attempt) { a.Run = strings.Repeat("x", 1025) },
		"two tensors":       func(a *Attempt) { a.Model = append(a.Model, a.Model[0]) },
	} {
		a, _ := sampleAttempt(1)
		change(&a)
		if _, err := NewServer(a); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTrafficAfterTheFirstRound(t *testing.T) {
	const cnn, large = 19_166, 817_872
	for _, test := range []struct {
		length, bits int
		most         float64 // times plain float32
	}{{large, 32, 1.13}, {large, 24, 0.86}, {cnn, 32, 1.75}} {
		a, _ := sampleAttempt(5)
		a.Clients, a.Bits, a.Model = 100, test.bits, nil
		const tensors = 8
		for i := range tensors {
			name := fmt.Sprint("layer", i)
			a.Model = append(a.Model, tensor.Zeros(name, tensor.Float32, []int{(test.length + i) / tensors}))
			a.Ranges[name] = quantize.Range{Bound: 1, Provisional: i == 0}
		}
		s := must(NewServer(a))
		u := quantize.Update{Tensors: a.Model, Weight: 1, Metrics: map[string]float64{"loss": 1, "accuracy": 1}}
		if ratio := float64(len(upload(s, a.Model, u))) / float64(4*test.length); ratio > test.most {
			t.Errorf("%d values of %d bits: the upload is %.3f times plain float32, want at most %g", test.length, test.bits, ratio, test.most)
		}
	}
}
