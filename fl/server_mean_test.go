package fl_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

func TestMeanMatchesExactArithmetic(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		const length = 300
		random := rand.New(rand.NewPCG(1, 2))
		noise := func(name string, scale float64) tensor.Tensor {
			values := make([]float64, length)
			for i := range values {
				values[i] = scale * random.NormFloat64()
			}
			return tensor.New(name, []int{length}, values)
		}
		scales := []float64{1e-6, 1e6}
		model := func() fl.Parameters { return fl.Parameters{noise("small", scales[0]), noise("large", scales[1])} }

		f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: model(), Aggregation: stage, MinClients: 3})
		examples := []int{1, 60_000, 5_000_000}
		var locals []fl.Parameters
		for i, n := range examples {
			local := model()
			locals = append(locals, local)
			f.join(fmt.Sprint("c", i), stepper(1).after(func(u *fl.Update) { u.Parameters, u.NumExamples = local, n }))
		}
		if err := f.end(); err != nil {
			t.Fatal(err)
		}

		for k, scale := range scales {
			for i, got := range floats(f.model[k]) {
				sum := new(big.Rat)
				for c, n := range examples {
					value := new(big.Rat).SetFloat64(floats(locals[c][k])[i])
					sum.Add(sum, value.Mul(value, big.NewRat(int64(n), 5_060_001)))
				}
				if want, _ := sum.Float64(); !(math.Abs(got-want) <= 1e-6*scale) {
					t.Fatalf("%s[%d] is %v, want %v", f.model[k].Name, i, got, want)
				}
			}
		}
		if got := f.reports[0].NumExamples; got != 5_060_001 {
			t.Errorf("the report counts %d examples", got)
		}
	})
}

func TestTensorsKeepTheirNamesTypesAndShapes(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		model := fl.Parameters{
			tensor.Zeros("z.single", tensor.Float32, []int{2, 3}),
			tensor.Zeros("half", tensor.Float16, []int{4}),
			tensor.Zeros("brain", tensor.BFloat16, []int{1, 1}),
			tensor.Zeros("scalar", tensor.Float64, nil),
			tensor.Zeros("empty", tensor.Float32, []int{3, 0}),
			tensor.Zeros("batches", tensor.Int64, nil),
			tensor.Zeros("bytes", tensor.Uint8, []int{2}),
			tensor.Zeros("flags", tensor.Bool, []int{2}),
		}
		f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: model, Aggregation: stage, MinClients: 3})
		for i := range 3 {
			f.join(fmt.Sprint("c", i), stepper(4).after(func(u *fl.Update) { slices.Reverse(u.Parameters) }))
		}
		f.finish()
		for i, first := range model {
			got, want := f.model[i], 8.0
			if first.DType == tensor.Bool {
				want = 1
			}
			far := func(x float64) bool { return math.Abs(x-want) > 1e-6 }
			if got.String() != first.String() || slices.ContainsFunc(floats(got), far) {
				t.Errorf("got %v = %v, want %v = %v", got, floats(got), first, want)
			}
		}
	})
}

// inOrder runs four wanderers, each of which trains only once the one before it in order has.
func inOrder(t *testing.T, stage fl.Aggregation, rounds int, order []int) []float32 {
	f := serve(t, fl.ServerConfig{Rounds: rounds, Parameters: zeros(500), Aggregation: stage, MinClients: 4, Seed: 7})
	turns := make([]chan struct{}, len(order))
	for i := range turns {
		turns[i] = make(chan struct{}, rounds)
	}
	for place, i := range order {
		f.join(fmt.Sprint("c", i), wanderer(i).before(func(context.Context, fl.Task) {
			if place > 0 {
				<-turns[place-1]
			}
		}).after(func(*fl.Update) { turns[place] <- struct{}{} }))
	}
	return f.finish()
}

func TestOrderOfUploadsChangesNoBit(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		if !slices.Equal(inOrder(t, stage, 3, []int{1, 2, 3, 4}), inOrder(t, stage, 3, []int{4, 2, 1, 3})) {
			t.Error("the two orders gave different models")
		}
	})
}

func TestSecureRoundMatchesPlainRound(t *testing.T) {
	t.Parallel()
	order := []int{1, 2, 3, 4}
	plain := inOrder(t, fl.Plain{}, 1, order)
	for i, secure := range inOrder(t, fl.NFSA{Decryptors: 3}, 1, order) {
		if plain[i] == 0 || math.Abs(float64(secure-plain[i])) > 1e-6 {
			t.Fatalf("value %d is %v, and %v in the plain round", i, secure, plain[i])
		}
	}
}

func TestUnusableUpdatesAreLeftOutByName(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		failing := func(err error) trainer {
			tr := stepper(9)
			tr.fit = func(context.Context, fl.Task) (fl.Update, error) { return fl.Update{}, err }
			return tr
		}
		cases := map[string]struct {
			trainer trainer
			reason  string
		}{
			"nan":      {stepper(9).after(func(u *fl.Update) { u.Parameters[0].WriteFloats([]float64{math.NaN()}, 2) }), "NaN"},
			"idle":     {stepper(9).after(func(u *fl.Update) { u.NumExamples = 0 }), "example"},
			"negative": {stepper(9).after(func(u *fl.Update) { u.NumExamples = -4 }), "example"},
			"shape":    {stepper(9).after(func(u *fl.Update) { u.Parameters = zeros(6) }), `"w" has shape [6]`},
			"nothing":  {stepper(9).after(func(u *fl.Update) { u.Parameters = nil }), `"w"`},
			"panic":    {stepper(9).after(func(*fl.Update) { panic("patient 1234") }), "its trainer failed"},
			"error":    {failing(errors.New("patient 1234")), "its trainer failed"},
			"decline":  {failing(fmt.Errorf("patient 1234: %w", fl.Decline("on battery"))), "on battery"},
		}
		f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: stage, MinClients: 3 + len(cases)})
		f.joinSteppers(3)
		nodes := map[string]*node{}
		for name, c := range cases {
			nodes[name] = f.join(name, c.trainer)
		}
		wantAll(t, f.finish(), threeSteppers)

		got := reasons(f.reports[0].Dropouts)
		for name, c := range cases {
			wantText(t, got[name], c.reason)
			wantText(t, f.log, "name="+name)
		}
		if strings.Contains(fmt.Sprint(f.log, f.reports), "patient") {
			t.Error("the text of a trainer's error reached the server")
		}
		wantText(t, nodes["error"].log, "patient 1234")
	})
}

func TestMetricsAreWeightedMeans(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: stage, MinClients: 3})
		f.joinSteppers(2)
		f.join("c3", stepper(3).after(func(u *fl.Update) { u.Metrics["mine"] = 0.123 }))
		f.finish()

		report := f.reports[0]
		wantAll(t, []float32{float32(report.Metrics["loss"]), float32(*report.Loss)}, threeSteppers)
		if len(report.Metrics) != 1 || !slices.Equal(report.OmittedMetrics, []string{"mine"}) {
			t.Errorf("metrics %v and omitted %v: one client's own metric must not be reported", report.Metrics, report.OmittedMetrics)
		}
		if report.Accuracy != nil || report.Evaluation.NumExamples != 6 {
			t.Errorf("accuracy %v over %d examples", report.Accuracy, report.Evaluation.NumExamples)
		}
	})
}

// Rounding to nearest would lose a mean change of a third of a gap in every round.
func TestSmallStepsOfA16BitModelAddUp(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		const rounds, gap = 10, 0x1p-7
		model := fl.Parameters{tensor.Zeros("w", tensor.BFloat16, []int{200})}
		model[0].WriteFloats(slices.Repeat([]float64{1}, 200), 0)
		f := serve(t, fl.ServerConfig{Rounds: rounds, Parameters: model, Aggregation: stage, MinClients: 3})
		for i, step := range []float64{gap, 0, 0} {
			f.join(fmt.Sprint("c", i), stepper(0).after(func(u *fl.Update) {
				shift(u.Parameters, func() float64 { return step })
				u.NumExamples = 1
			}))
		}
		if err := f.end(); err != nil {
			t.Fatal(err)
		}
		if got := floats(f.model[0]); slices.Min(got) < 1+2*gap || slices.Max(got) > 1+4*gap {
			t.Errorf("values moved by %v to %v gaps, want 3 within 1", (slices.Min(got)-1)/gap, (slices.Max(got)-1)/gap)
		}
	})
}
