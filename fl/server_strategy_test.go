package fl_test

import (
	"context"
	"errors"
	"fmt"
	"math"
	"reflect"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/robust"
	"github.com/nfsa-fl/nfsa/tensor"
)

type stepFunc func(mean fl.Parameters) (fl.Parameters, error)

func (stepFunc) Name() string { return "custom" }

func (s stepFunc) Step(_ int, _, mean fl.Parameters) (fl.Parameters, error) { return s(mean) }

func (stepFunc) Configure(round int, config fl.Config) { config["decay"] = 1 / float64(round) }

func adding(step float64) stepFunc {
	return func(mean fl.Parameters) (fl.Parameters, error) {
		shift(mean, func() float64 { return step })
		return mean, nil
	}
}

func TestBuffersAreAveragedAndNeverStepped(t *testing.T) {
	t.Parallel()
	model := append(zeros(1),
		tensor.Zeros("bn.running_var", tensor.Float32, nil),
		tensor.Zeros("ema.0", tensor.Float32, nil),
		tensor.Zeros("bn.num_batches_tracked", tensor.Int64, nil))
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: model, Strategy: adding(100), Buffers: []string{"ema.*"}, Aggregation: fl.Plain{}, MinClients: 1})
	f.joinSteppers(1)
	wantAll(t, f.finish(), 101)
	for _, buffer := range f.model[1:] {
		if got := floats(buffer)[0]; got != 1 {
			t.Errorf("%s is %v, and the mean is 1", buffer.Name, got)
		}
	}

	f = serve(t, fl.ServerConfig{Rounds: 1, Parameters: model, Buffers: []string{"ema"}})
	wantText(t, f.end(), `buffer pattern "ema" matches no tensor`)
}

func TestBrokenStrategyEndsTheRunWithTheModelIntact(t *testing.T) {
	t.Parallel()
	for want, strategy := range map[string]stepFunc{
		"panic: broken": func(fl.Parameters) (fl.Parameters, error) { panic("broken") },
		"shape":         func(fl.Parameters) (fl.Parameters, error) { return zeros(9), nil },
		"NaN":           adding(math.NaN()),
	} {
		f := serve(t, fl.ServerConfig{Rounds: 3, Parameters: zeros(2), Strategy: strategy, Aggregation: fl.Plain{}, MinClients: 1})
		f.joinSteppers(1)
		wantText(t, f.end(), want)
		wantAll(t, must(tensor.Values[float32](f.model[0])), 0)
	}
}

func TestStrategyErrorCanBeTold(t *testing.T) {
	t.Parallel()
	converged := errors.New("converged")
	stop := stepFunc(func(fl.Parameters) (fl.Parameters, error) { return nil, converged })
	f := serve(t, fl.ServerConfig{Rounds: 3, Parameters: zeros(2), Strategy: stop, Aggregation: fl.Plain{}, MinClients: 1})
	f.joinSteppers(1)
	if err := f.end(); !errors.Is(err, converged) {
		t.Errorf("got %v", err)
	}
}

func TestConfigReachesTrainersWithItsTypes(t *testing.T) {
	t.Parallel()
	config := fl.Config{"epochs": 2, "lr": 1.0, "note": "<b>", "shuffle": true}
	f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(1), Config: config, Strategy: adding(0), Aggregation: fl.Plain{}, MinClients: 1})
	seen := make(chan fl.Config, 2)
	f.join("c", stepper(1).before(func(_ context.Context, task fl.Task) { seen <- task.Config }))
	f.finish()
	for _, decay := range []float64{1, 0.5} {
		want := fl.Config{"epochs": int64(2), "lr": 1.0, "note": "<b>", "shuffle": true, "decay": decay}
		if got := <-seen; !reflect.DeepEqual(got, want) {
			t.Errorf("got %#v, want %#v", got, want)
		}
	}
	if len(config) != 4 {
		t.Errorf("the caller's config became %v", config)
	}
}

func TestUpdateStrategySeesEachUpdate(t *testing.T) {
	t.Parallel()
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: zeros(5), Aggregation: fl.Plain{Strategy: robust.Median()}, MinClients: 3, MaxUploads: 1})
	for _, i := range []int{1, 2, 1000} {
		f.join(fmt.Sprint("c", i), stepper(i))
	}
	wantAll(t, f.finish(), 2)
	wantText(t, f.server.Status().Strategy, "median")
}
