package privacy

import (
	"bytes"
	"flag"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat"
	"pgregory.net/rapid"

	"github.com/nfsa-fl/nfsa/privacy/internal/gaussian"
	"github.com/nfsa-fl/nfsa/tensor"
)

func TestMain(m *testing.M) {
	must(0, flag.Set("rapid.seed", "1")) // unless the command line gives another
	m.Run()
}

var tenClients = Slots{Clients: 10, MinSurvivors: 9, Capacity: 1<<23 - 1}

func weights(n int) []tensor.Tensor {
	return []tensor.Tensor{tensor.Zeros("w", tensor.Float32, []int{n})}
}

func vector(values ...float32) []tensor.Tensor {
	return []tensor.Tensor{tensor.New("w", []int{len(values)}, values)}
}

func floatsOf(t tensor.Tensor) []float64 {
	values := make([]float64, t.Len())
	return values[:t.ReadFloats(values, 0)]
}

func planOf(b Budget) *Plan { return must(NewPlan(b, Study{Rounds: 10, CorruptClients: 1})) }

func layoutOf(b Budget, model []tensor.Tensor) *Layout {
	return must(NewLayout(model, Sum{Plan: planOf(b)}, tenClients))
}

// exactSum decodes contributions without their noise, as if the other survivors had sent zero.
func exactSum(l *Layout, contributions ...Contribution) Mean {
	sum := make([]int32, l.Len())
	for _, c := range contributions {
		for i, v := range c.vector() {
			sum[i] += v
		}
	}
	return must(l.Decode(sum, l.slots.Clients))
}

// distance is in math/big, so that it shares nothing with checkNorm.
func distance(a, b []int32) float64 {
	squares := new(big.Int)
	for i := range a {
		gap := big.NewInt(int64(a[i]) - int64(b[i]))
		squares.Add(squares, gap.Mul(gap, gap))
	}
	x, _ := new(big.Float).SetInt(squares).Float64()
	return math.Sqrt(x)
}

// covered returns the longest move of a sum that its least honest survivors' noise covers.
func covered(l *Layout) float64 {
	variance := float64(l.slots.MinSurvivors-l.plan.CorruptClients) * float64(l.sigma) * float64(l.sigma)
	return math.Sqrt(variance-smoothing) / l.Charge().Multiplier
}

func drawLayout(t *rapid.T, b Budget, model []tensor.Tensor) *Layout {
	b.Epsilon, b.Clip = 1, rapid.SampledFrom([]float64{0, 1e-9, 1, 1e9}).Draw(t, "clip")
	p := &Plan{b, Study{Rounds: 1, EvaluateEvery: 1}, Noise{Multiplier: rapid.Float64Range(0.3, 50).Draw(t, "multiplier")}}
	if rapid.Bool().Draw(t, "metrics") {
		p.Metrics, p.EvaluationMultiplier = map[string]Range{"a": {0, 1}, "b": {-5, 1e6}}, 2*p.Multiplier
	}
	slots := Slots{Clients: rapid.IntRange(2, 300).Draw(t, "clients"), Capacity: math.MaxInt32 >> rapid.IntRange(0, 14).Draw(t, "narrower")}
	slots.MinSurvivors = rapid.IntRange(2, slots.Clients).Draw(t, "survivors")
	p.CorruptClients = rapid.IntRange(0, slots.MinSurvivors-1).Draw(t, "corrupt")
	rotation := rapid.Ptr(rapid.Uint64(), true).Draw(t, "rotation")
	l, err := NewLayout(model, Sum{Plan: p, Evaluate: p.Metrics != nil && rapid.Bool().Draw(t, "evaluate"), Rotation: rotation}, slots)
	if err != nil {
		t.Skip(err)
	}
	if reach := l.clamp + 0.5 + gaussian.Reach*float64(l.sigma); reach > float64(slots.Capacity) || l.sigma < minSigma {
		t.Fatalf("with σ = %d a client's value may reach %g, in slots of %d", l.sigma, reach, slots.Capacity)
	}
	return l
}

var anyNumber = rapid.OneOf(rapid.Float64(), rapid.Float64Range(-2, 2), rapid.SampledFrom([]float64{math.NaN(), math.Inf(1), math.Inf(-1), math.MaxFloat64}))

func TestNoClientMovesASumFurtherThanItsNoiseCovers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		dtype := rapid.SampledFrom([]tensor.DType{tensor.Float16, tensor.BFloat16, tensor.Float32, tensor.Float64}).Draw(t, "type")
		n := rapid.IntRange(1, 1200).Draw(t, "values")
		model := []tensor.Tensor{tensor.Zeros("w", dtype, []int{n}), tensor.New("steps", nil, []int64{3})}
		l, trained := drawLayout(t, Budget{}, model), []tensor.Tensor{model[0].Clone(), tensor.New("steps", nil, []int64{1 << 60})}
		// Equal values all round the same way, which is the worst case.
		trained[0].WriteFloats(slices.Repeat([]float64{anyNumber.Draw(t, "value")}, n), 0)
		c, err := l.FromClient(trained, map[string]float64{"a": anyNumber.Draw(t, "a"), "b": anyNumber.Draw(t, "b"), "secret": 1})
		if diverged := !finite(floatsOf(trained[0])[0]) && !l.evaluate; (err != nil) != diverged || (c.vector == nil) != diverged {
			t.Fatalf("the error is %v", err)
		} else if diverged {
			return
		}
		if moved := distance(c.vector(), make([]int32, l.Len())); moved > covered(l) {
			t.Fatalf("it moves the sum by %g steps, and the noise covers %g", moved, covered(l))
		}
	})
}

func TestNoExampleMovesASumFurtherThanItsNoiseCovers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		model := weights(rapid.IntRange(1, 600).Draw(t, "values"))
		l := drawLayout(t, Budget{Unit: Example, SampleRate: 0.5, Examples: rapid.IntRange(1, 60).Draw(t, "declared")}, model)
		clipper := l.Step().NewClipper(model)
		last := make([]int32, l.Len())
		for range rapid.IntRange(1, 60).Draw(t, "examples") {
			gradient := slices.Repeat([]float32{float32(anyNumber.Draw(t, "value"))}, model[0].Len())
			must(0, clipper.Add(gradient, map[string]float64{"a": anyNumber.Draw(t, "a"), "b": anyNumber.Draw(t, "b")}))
			next := must(l.FromExamples(clipper.Examples())).vector()
			if moved := distance(next, last); moved > covered(l) {
				t.Fatalf("it moves the sum by %g steps, and the noise covers %g", moved, covered(l))
			}
			last = next
		}
	})
}

func TestRoundingAloneCanExceedTheNorm(t *testing.T) {
	l := must(NewLayout(weights(10_000), Sum{Plan: planOf(Budget{Epsilon: 8, Clip: 1})}, Slots{10, 9, 8000}))
	c := must(l.FromClient(vector(slices.Repeat([]float32{1}, 10_000)...), nil))
	if moved := distance(c.vector(), make([]int32, l.Len())); moved < 1.1*l.steps || moved > covered(l) {
		t.Errorf("a norm of %g steps rounds to %g, and the noise covers %g", l.steps, moved, covered(l))
	}
	wantError(t, l.checkNorm(slices.Repeat([]int32{math.MinInt32}, 8)), "longer than")
	wantError(t, l.checkNorm([]int32{int32(l.sensitivity) + 1}), "longer than")

	l.sensitivity = 5 << 30 // as in a compact sum of 32 bits with next to no noise
	if err := l.checkNorm(slices.Repeat([]int32{1 << 30}, 25)); err != nil {
		t.Error(err)
	}
	wantError(t, l.checkNorm(append(slices.Repeat([]int32{1 << 30}, 25), 1)), "longer than")
}

func TestMeanIsOfClippedChangesAtEqualWeight(t *testing.T) {
	inf := float32(math.Inf(-1))
	model := append(vector(1, 1, inf), tensor.New("steps", nil, []int64{3}), tensor.New("frozen", nil, []float64{2}))
	l := layoutOf(Budget{Epsilon: 8, Clip: 5, Metrics: map[string]Range{"loss": {0, 10}, "rare": {0, 1}}}, model)
	l.sigma = minSigma // against which "rare" is held
	m := exactSum(l,
		must(l.FromClient(append(vector(2, 0, inf), tensor.New("steps", nil, []int64{9})), map[string]float64{"loss": 2, "rare": math.NaN()})),
		must(l.FromClient(vector(3e30, 4e30, 0), map[string]float64{"loss": 1e9})))
	if got := floatsOf(m.Tensors[0]); !floats.EqualApprox(got[:2], []float64{1.4, 1.3}, 1e-5) || !math.IsInf(got[2], -1) {
		t.Errorf("the mean is %v", got)
	}
	if !bytes.Equal(m.Tensors[1].Data, model[1].Data) || !bytes.Equal(m.Tensors[2].Data, model[2].Data) || !slices.Equal(m.Omitted, []string{"rare"}) {
		t.Errorf("the rest is %v, and %q are omitted", m.Tensors[1:], m.Omitted)
	}
	wantNear(t, "the loss", m.Metrics["loss"], 6, 1e-3)
}

func TestExamplesMakeOneStepOfSGD(t *testing.T) {
	model := vector(1, 1)
	l := layoutOf(Budget{Epsilon: 8, Unit: Example, Clip: 5, SampleRate: 0.1, Examples: 40, LearningRate: 2}, model)
	clipper := l.Step().NewClipper(model)
	for _, gradient := range [][]float32{{1, 0}, {30, 40}, {float32(math.NaN()), 7}, {1, float32(math.Inf(1))}} {
		must(0, clipper.Add(gradient, nil))
	}
	if got := floatsOf(exactSum(l, must(l.FromExamples(clipper.Examples()))).Tensors[0]); !floats.EqualApprox(got, []float64{1 - 2*4.0/4, 1 - 2*4.0/4}, 1e-4) {
		t.Errorf("the step ends at %v", got)
	}

	sum := func(values ...float64) []tensor.Tensor { return []tensor.Tensor{tensor.New("w", []int{2}, values)} }
	for want, e := range map[string]Examples{
		"does not clip each example": {Gradient: sum(30, 40), Norms: []float64{50}},
		"not finite":                 {Gradient: sum(math.NaN(), 0), Norms: []float64{1}},
		"must be float64":            {Gradient: model, Norms: []float64{1}},
	} {
		_, err := l.FromExamples(e)
		wantError(t, err, want)
	}
	_, err := l.FromClient(model, nil)
	wantError(t, err, "needs clipped gradients")
	wantError(t, clipper.Add([]float32{1}, nil), "has 1 values")
}

func TestSamplesArePoissonAndSecret(t *testing.T) {
	const n, rate, times = 700, 0.1, 400
	step := Step{SampleRate: rate}
	var sizes []float64
	picks := make([]float64, n)
	for range times {
		sample := step.Sample(n)
		for _, i := range sample {
			picks[i]++
		}
		sizes = append(sizes, float64(len(sample)))
	}
	// Six deviations each: once in 1e8 by chance. A sample of fixed size would have no variance.
	wantNear(t, "the mean size", stat.Mean(sizes, nil), n*rate, 6*math.Sqrt(n*rate*(1-rate)/times))
	wantNear(t, "its deviation", stat.StdDev(sizes, nil)/math.Sqrt(n*rate*(1-rate)), 1, 6/math.Sqrt(2*times))
	wantNear(t, "that of an example's picks", stat.StdDev(picks, nil)/math.Sqrt(times*rate*(1-rate)), 1, 6/math.Sqrt(2*n))
	if got := len(Step{SampleRate: 1}.Sample(n)); got != n {
		t.Errorf("a rate of 1 takes %d of %d", got, n)
	}
}

func TestLeastHonestSurvivorsMakeTheWholeNoise(t *testing.T) {
	const n = 40_000
	l := layoutOf(Budget{Epsilon: 8, Clip: 3}, weights(n))
	sum := make([]int32, n)
	for range tenClients.MinSurvivors - 1 {
		for i, v := range must(l.Encode(nil, Contribution{})) {
			sum[i] += v
		}
	}
	m := must(l.Decode(sum, 9))
	want := l.plan.Multiplier * 3 / 9
	wantNear(t, "the deviation", stat.StdDev(floatsOf(m.Tensors[0]), nil)/want, 1, 6/math.Sqrt(2*n)) // once in 1e8 by chance
	wantNear(t, "the one reported for all nine", m.Deviation/want, math.Sqrt(9.0/8), 0.001)
}

func TestNormFindsTheMedianFromFarAway(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for _, median := range []float64{1e-4, 0.3, 200} {
		sum := Sum{Plan: planOf(Budget{Epsilon: 8})}
		for range 30 {
			l := must(NewLayout(weights(1), sum, Slots{200, 200, math.MaxInt32}))
			var all []Contribution
			for range 200 {
				all = append(all, must(l.FromClient(vector(float32(median*math.Exp(rng.NormFloat64()/2))), nil)))
			}
			sum.Norm = exactSum(l, all...).Norm
		}
		wantNear(t, fmt.Sprint("the norm over ", median), sum.Norm.Value/median, 1, 0.1)
	}
}

func TestVariancesStayPositiveAndValuesFinite(t *testing.T) {
	ones := func(names ...string) (model []tensor.Tensor) {
		for _, name := range names {
			model = append(model, tensor.New(name, []int{2}, []float32{1, 1}))
		}
		return model
	}
	batches := tensor.New("2", nil, []int64{0})
	for variance, model := range map[string][]tensor.Tensor{
		"bn.running_var":       ones("bn.weight", "bn.running_mean", "bn.running_var", "fc_var.bias", "log_var"),
		"bn/moving_variance:0": ones("bn/gamma:0", "bn/moving_variance:0"),
		"batch_stats/bn/var":   ones("batch_stats/bn/mean", "batch_stats/bn/var"),
		"4":                    ones("0", "1", "2", "3", "4"),
		"1":                    append(ones("0", "1"), batches),
		"":                     ones("0", "1", "2"),
	} {
		l := layoutOf(Budget{Epsilon: 8, Clip: 1000}, model)
		for _, after := range must(l.Decode(slices.Repeat([]int32{-1 << 20}, l.Len()), 10)).Tensors {
			if got := floatsOf(after)[0]; after.DType.IsFloat() && (got == 0.5) != (after.Name == variance) {
				t.Errorf("in the model with the variance %q, %q goes from 1 to %g", variance, after.Name, got)
			}
		}
		if err := (Budget{Unit: Example}).CheckModel(model); (err != nil) != (variance != "") {
			t.Errorf("by example, the model with the variance %q gives %v", variance, err)
		}
	}
	l := layoutOf(Budget{Epsilon: 8, Clip: 1e9}, []tensor.Tensor{tensor.Zeros("w", tensor.Float16, []int{1})})
	wantNear(t, "a float16", floatsOf(must(l.Decode([]int32{1 << 20}, 10)).Tensors[0])[0], 65504, 0)
}

func TestContributionDoesNotPrint(t *testing.T) {
	l := layoutOf(Budget{Epsilon: 8, Clip: 1}, weights(1))
	c := must(l.FromClient(vector(0.77), nil))
	if text := fmt.Sprintf("%v %+v %#v", c, c, c); strings.Contains(text, fmt.Sprint(c.vector()[0])) {
		t.Errorf("it prints as %s", text)
	}
	_, err := layoutOf(Budget{Epsilon: 8, Clip: 1}, weights(1)).Encode(nil, c)
	wantError(t, err, "another sum")
}

// Whatever layout a server makes up, a client's noise covers what it sends at the charge that it books.
func FuzzParseLayout(f *testing.F) {
	model := weights(3)
	for _, b := range []Budget{{Epsilon: 8, Metrics: accuracy}, {Epsilon: 1, Clip: 2, Unit: Example, SampleRate: 1, Examples: 9}} {
		f.Add(layoutOf(b, model).Bytes(), false, 10, 9, int32(1<<23))
	}
	f.Fuzz(func(t *testing.T, data []byte, evaluate bool, clients, survivors int, capacity int32) {
		l, err := ParseLayout(data, model, evaluate, Slots{clients, survivors, capacity})
		if err != nil {
			return
		}
		c, err := l.FromClient(vector(1e30, 1, -1e30), map[string]float64{"accuracy": 7})
		if l.plan.Unit == Example {
			clipper := l.Step().NewClipper(model)
			must(0, clipper.Add([]float32{1e30, 1, -1e30}, map[string]float64{"accuracy": 7}))
			c, err = l.FromExamples(clipper.Examples())
		}
		if err != nil || !l.Charge().valid() || distance(c.vector(), make([]int32, l.Len())) > covered(l) {
			t.Fatalf("%v, at the charge %v", err, l.Charge())
		}
		if again := must(ParseLayout(l.Bytes(), model, evaluate, l.slots)); again.grid != l.grid || len(must(l.Encode(nil, c))) != l.Len() {
			t.Fatalf("%+v comes back as %+v", l.grid, again.grid)
		}
	})
}
