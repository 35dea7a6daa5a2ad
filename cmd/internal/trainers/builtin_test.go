package trainers

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/models"
	"github.com/nfsa-fl/nfsa/tensor"
)

var digits = sync.OnceValues(func() (*datasets.Dataset, error) { return datasets.Digits(datasets.Options{Clients: 100}) })

// setUp returns a trainer of 40 digits, and a task with its first model.
func setUp(t *testing.T) (*builtin, fl.Task) {
	data, err := digits()
	if err != nil {
		t.Fatal(err)
	}
	client := Builtin(data.Schema, data.Shards[0])
	task := fl.Task{Round: 1, Seed: 1}
	if task.Parameters, err = client.(fl.Initializer).InitialParameters(t.Context(), task); err != nil {
		t.Fatal(err)
	}
	return client.(*builtin), task
}

func fit(t *testing.T, client fl.Trainer, task fl.Task) fl.Update {
	update, err := client.Fit(t.Context(), task)
	if err != nil {
		t.Error(err)
	}
	return update
}

func equal(a, b fl.Parameters) bool { return slices.EqualFunc(a, b, tensor.Tensor.Equal) }

func TestFitLowersTheLossOnUnseenDigits(t *testing.T) {
	client, task := setUp(t)
	before, err := client.Evaluate(t.Context(), task)
	task.Config = fl.Config{KeyEpochs: int64(5)}
	update := fit(t, client, task)
	task.Parameters = update.Parameters
	after, afterErr := client.Evaluate(t.Context(), task)
	if err := errors.Join(err, afterErr); err != nil {
		t.Fatal(err)
	}
	if update.NumExamples != 40 || update.Metrics["accuracy"] <= 0.1 || after.NumExamples != 10 {
		t.Errorf("fit: %d examples, %v; evaluate: %d examples", update.NumExamples, update.Metrics, after.NumExamples)
	}
	if after.Metrics["loss"] >= before.Metrics["loss"] {
		t.Errorf("from %v to %v", before.Metrics, after.Metrics)
	}
}

func TestConfigAndSeedReachTheModel(t *testing.T) {
	client, task := setUp(t)
	task.Seed = 7
	task.Config = fl.Config{
		"model": "cnn", "local-epochs": int64(2), "batch-size": int64(7), "lr": 0.02,
		"momentum": 0.0, "proximal-mu": int64(1), "clip-norm": 0.5, "another trainer's": true,
	}
	model, _ := models.New("cnn", client.schema)
	want, _, err := model.Fit(t.Context(), task.Parameters, client.shard.Train,
		models.Options{Epochs: 2, BatchSize: 7, LearningRate: 0.02, ProximalMu: 1, ClipNorm: 0.5, Seed: 7})
	if err != nil || !equal(fit(t, client, task).Parameters, want) {
		t.Errorf("the trainer's weights are not the model's (%v)", err)
	}
}

func TestTheServerIsToldWhatIsWrong(t *testing.T) {
	client, task := setUp(t)
	for want, config := range map[string]fl.Config{
		"lr":                 {"lr": "fast"},
		"batch-size":         {"batch-size": 2.5},
		"batch size is 0":    {"batch-size": int64(0)},
		`are those of "cnn"`: {"model": "lenet5"},
		"diverged":           {"lr": 1e30},
	} {
		task.Config = config
		if _, err := client.Fit(t.Context(), task); err == nil || !errors.Is(err, fl.Decline(err.Error())) || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want to decline with %q", config, err, want)
		}
	}
}

func TestTheWeightsDecideTheClasses(t *testing.T) {
	client, task := setUp(t)
	fitWith := func(classes int) error {
		schema := client.schema
		schema.Classes = classes
		model, _ := models.New("cnn", schema)
		task.Parameters = model.Init(1)
		_, err := client.Fit(t.Context(), task)
		return err
	}
	if err := fitWith(62); err != nil {
		t.Error(err)
	}
	if err := fitWith(3); err == nil || !strings.Contains(err.Error(), "beyond the model's 3 classes") {
		t.Errorf("got %v", err)
	}
}

func TestManyTrainersAtOnceGiveTheSameBytes(t *testing.T) {
	client, task := setUp(t)
	want := fit(t, client, task).Parameters
	var group sync.WaitGroup
	for range 30 {
		group.Go(func() {
			if !equal(fit(t, Builtin(client.schema, client.shard), task).Parameters, want) {
				t.Error("two fits differ")
			}
		})
	}
	group.Wait()
}

func TestTrainersShareOneModel(t *testing.T) {
	a, task := setUp(t)
	b, _ := setUp(t)
	first, _ := a.model(task)
	if second, _ := b.model(task); first == nil || first != second {
		t.Errorf("got models %p and %p", first, second)
	}
}

func TestATrainerWaitsForACore(t *testing.T) {
	client, task := setUp(t)
	all := coreCount
	if !cores.TryAcquire(all) {
		t.Fatal("an earlier task kept its core")
	}
	defer cores.Release(all)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := client.Fit(ctx, task); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}
