package fl_test

import (
	"context"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A trainer is made of the functions that a test cares about.
type trainer struct {
	fit      func(context.Context, fl.Task) (fl.Update, error)
	evaluate func(context.Context, fl.Task) (fl.Evaluation, error)
}

func (tr trainer) Fit(ctx context.Context, task fl.Task) (fl.Update, error) { return tr.fit(ctx, task) }

func (tr trainer) Evaluate(ctx context.Context, task fl.Task) (fl.Evaluation, error) {
	return tr.evaluate(ctx, task)
}

// before returns tr with a call of hook ahead of every Fit.
func (tr trainer) before(hook func(context.Context, fl.Task)) trainer {
	fit := tr.fit
	tr.fit = func(ctx context.Context, task fl.Task) (fl.Update, error) {
		hook(ctx, task)
		return fit(ctx, task)
	}
	return tr
}

// after returns tr with change applied to every update.
func (tr trainer) after(change func(*fl.Update)) trainer {
	fit := tr.fit
	tr.fit = func(ctx context.Context, task fl.Task) (fl.Update, error) {
		update, err := fit(ctx, task)
		change(&update)
		return update, err
	}
	return tr
}

// stepper has i examples, adds i to every value, and reports a loss of i.
func stepper(i int) trainer {
	metrics := func() fl.Metrics { return fl.Metrics{"loss": float64(i)} }
	return trainer{
		fit: func(_ context.Context, task fl.Task) (fl.Update, error) {
			shift(task.Parameters, func() float64 { return float64(i) })
			return fl.Update{Parameters: task.Parameters, NumExamples: i, Metrics: metrics()}, nil
		},
		evaluate: func(context.Context, fl.Task) (fl.Evaluation, error) {
			return fl.Evaluation{NumExamples: i, Metrics: metrics()}, nil
		},
	}
}

// threeSteppers is the mean step of steppers 1, 2 and 3.
const threeSteppers = (1*1 + 2*2 + 3*3) / 6.0

// wanderer is a stepper whose steps are noise that follows from the task's seed.
func wanderer(i int) trainer {
	tr := stepper(i)
	tr.fit = func(_ context.Context, task fl.Task) (fl.Update, error) {
		random := rand.New(rand.NewPCG(task.Seed, 0))
		shift(task.Parameters, func() float64 { return random.NormFloat64() / 100 })
		return fl.Update{Parameters: task.Parameters, NumExamples: 10 * i}, nil
	}
	return tr
}

func shift(model fl.Parameters, step func() float64) {
	for _, t := range model {
		values := floats(t)
		for i := range values {
			values[i] += step()
		}
		t.WriteFloats(values, 0)
	}
}

func floats(t tensor.Tensor) []float64 {
	values := make([]float64, t.Len())
	t.ReadFloats(values, 0)
	return values
}

func zeros(n int) fl.Parameters { return fl.Parameters{tensor.Zeros("w", tensor.Float32, []int{n})} }

func wantAll(t *testing.T, values []float32, want float64) {
	t.Helper()
	for i, value := range values {
		if !(math.Abs(float64(value)-want) <= 1e-6*max(1, want)) {
			t.Fatalf("value %d is %v, want %v", i, value, want)
		}
	}
}

// bothStages runs test under secure and under plain aggregation.
func bothStages(t *testing.T, test func(*testing.T, fl.Aggregation)) {
	t.Parallel()
	for name, stage := range map[string]fl.Aggregation{"nfsa": fl.NFSA{Decryptors: 3}, "none": fl.Plain{MinSurvivors: 3}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, stage)
		})
	}
}

func reasons(dropouts []fl.Dropout) map[string]string {
	byName := map[string]string{}
	for _, d := range dropouts {
		byName[d.Name] = d.Reason
	}
	return byName
}
