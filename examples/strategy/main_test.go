package main

import (
	"context"
	"fmt"
	"math"
	"net"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A walker has one weight, which starts at 0 and to which each fit adds the learning rate.
type walker struct{}

func (walker) InitialParameters(context.Context, fl.Task) (fl.Parameters, error) {
	return fl.Parameters{tensor.Zeros("w", tensor.Float32, []int{1})}, nil
}

func (walker) Fit(_ context.Context, task fl.Task) (fl.Update, error) {
	lr, err := task.Config.Float("lr", 0)
	task.Parameters[0].WriteFloats([]float64{weight(task.Parameters) + lr}, 0)
	return fl.Update{Parameters: task.Parameters, NumExamples: 1}, err
}

func (walker) Evaluate(context.Context, fl.Task) (fl.Evaluation, error) {
	return fl.Evaluation{NumExamples: 1}, nil
}

func weight(model fl.Parameters) float64 {
	var w [1]float64
	model[0].ReadFloats(w[:], 0)
	return w[0]
}

func run(t *testing.T, rounds int, dir string) float64 {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	group, ctx := errgroup.WithContext(ctx)
	for i := range 3 {
		group.Go(func() error {
			return fl.Join(ctx, walker{}, fl.NodeConfig{Server: "ws://" + listener.Addr().String(), Name: fmt.Sprint("walker-", i)})
		})
	}
	var model fl.Parameters
	group.Go(func() (err error) {
		model, err = serve(ctx, listener, rounds, dir)
		return err
	})
	if err := group.Wait(); err != nil {
		t.Fatal(err)
	}
	return weight(model)
}

func TestMomentumAndDecayCarryOverAResume(t *testing.T) {
	// The changes are 0.05, 0.045 and 0.0405, so the velocities are 0.05, 0.07 and 0.0755.
	const afterTwo = 0.05 + 0.05/2 + 0.045 + 0.07/2
	const afterThree = afterTwo + 0.0405 + 0.0755/2
	dir := t.TempDir()
	if got := run(t, 2, dir); math.Abs(got-afterTwo) > 1e-6 {
		t.Errorf("after two rounds the weight is %v, want %v", got, afterTwo)
	}
	if got := run(t, 3, dir); math.Abs(got-afterThree) > 1e-6 {
		t.Errorf("after a third the weight is %v, want %v", got, afterThree)
	}
}
