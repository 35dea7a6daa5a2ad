package fl_test

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/fedavg"
	"github.com/nfsa-fl/nfsa/fl/robust"
	"github.com/nfsa-fl/nfsa/tensor"
)

func TestMetricWithoutAValueCostsOnlyItself(t *testing.T) {
	bothStages(t, func(t *testing.T, stage fl.Aggregation) {
		f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(5), Aggregation: stage, MinClients: 3})
		for i, auc := range []float64{1, 0.25, math.NaN()} {
			metrics := fl.Metrics{"auc": auc, "never": math.Inf(1), "accuracy": []float64{0, 0, 0.75}[i]}
			tr := stepper(i + 1).after(func(u *fl.Update) { u.Metrics = metrics })
			tr.evaluate = func(context.Context, fl.Task) (fl.Evaluation, error) {
				return fl.Evaluation{NumExamples: i + 1, Metrics: metrics}, nil
			}
			f.join(fmt.Sprint("c", i), tr)
		}
		wantAll(t, f.finish(), 2*threeSteppers)
		for _, got := range []fl.SumReport{f.reports[0].SumReport, *f.reports[0].Evaluation} {
			if got.Clients != 3 || got.Metrics["auc"] != 0.5 || got.Metrics["accuracy"] != 0.375 ||
				!slices.Equal(got.PartialMetrics, []string{"auc"}) || !slices.Equal(got.OmittedMetrics, []string{"never"}) {
				t.Errorf("%+v", got)
			}
		}
		wantText(t, f.log, "names=[never]")
		if n := strings.Count(f.log.String(), "names=[auc]"); n != 1 {
			t.Errorf("%d warnings name the metric", n)
		}
	})
}

func TestRoomForMetricsGrows(t *testing.T) {
	f := serve(t, fl.ServerConfig{Rounds: 2, Parameters: zeros(5), MinClients: 3})
	for i := range 3 {
		f.join(fmt.Sprint("c", i), stepper(1).after(func(u *fl.Update) {
			for class := range 100 {
				u.Metrics[fmt.Sprint("class ", class)] = 1
			}
		}))
	}
	f.finish()
	if first, second := f.reports[0], f.reports[1]; len(first.OmittedMetrics) != 1 || first.Metrics["loss"] != 1 || len(second.Metrics) != 101 {
		t.Errorf("%d metrics without %q, and then %d", len(first.Metrics), first.OmittedMetrics, len(second.Metrics))
	}
}

func TestClientsMayLeaveTensorsOutAndTieThem(t *testing.T) {
	check := func(t *testing.T, stage fl.Aggregation, want []float64) {
		model := fl.Parameters{
			tensor.Zeros("all", tensor.Float32, []int{2}), tensor.Zeros("two", tensor.Float32, []int{2}), tensor.Zeros("one", tensor.Float32, []int{2}),
			tensor.Zeros("none", tensor.Float32, []int{2}), tensor.Zeros("batches", tensor.Int64, nil),
		}
		f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: model, Aggregation: stage, MinClients: 3})
		for i, shared := range []string{"all two batches", "all one", "all two batches"} {
			f.join(fmt.Sprint("c", i), stepper(i+1).after(func(u *fl.Update) {
				tied := u.Parameters[0]
				tied.Name = "head"
				u.Parameters = append(slices.DeleteFunc(u.Parameters, func(t tensor.Tensor) bool {
					return !slices.Contains(strings.Fields(shared), t.Name)
				}), tied)
			}))
		}
		f.finish()
		for i, got := range f.model {
			if math.Abs(floats(got)[0]-want[i]) > 1e-6 {
				t.Errorf("%v is %v, want %v", got, floats(got), want[i])
			}
		}
		if got := f.reports[0].PartialTensors; !slices.Equal(got, []string{"two", "one", "none", "batches"}) {
			t.Errorf("the report names %q", got)
		}
		wantText(t, f.log, "not every client shares")
		if frozen := strings.Contains(f.log.String(), `no majority shares them" round=1 task=fit names="[one none]"`); frozen != (want[2] == 0) {
			t.Errorf("the log is %s", f.log)
		}
	}
	bothStages(t, func(t *testing.T, stage fl.Aggregation) { check(t, stage, []float64{threeSteppers, 2.5, 2, 0, 2}) })
	t.Run("median", func(t *testing.T) { check(t, fl.Plain{Strategy: robust.Median()}, []float64{2, 2, 0, 0, 2}) })
}

func TestANumberedVarianceStaysPositive(t *testing.T) {
	model := fl.Parameters{tensor.New("0", []int{1}, []float32{0.01}), tensor.New("w", []int{1}, []float32{0.01})}
	f := serve(t, fl.ServerConfig{Rounds: 1, Parameters: model, Strategy: must(fedavg.FedAdam()), MinClients: 3})
	for i := range 3 {
		f.join(fmt.Sprint("c", i), stepper(1).after(func(u *fl.Update) {
			for _, each := range u.Parameters {
				each.WriteFloats([]float64{0.001}, 0)
			}
		}))
	}
	f.finish()
	if variance, weight := floats(f.model[0])[0], floats(f.model[1])[0]; math.Abs(variance-0.001) > 1e-8 || weight >= 0 {
		t.Errorf("the variance is %v, and a weight that moved alike %v", variance, weight)
	}
}
