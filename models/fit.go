package models

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/models/internal/nn"
	"github.com/nfsa-fl/nfsa/tensor"
)

const evaluationBatch = 16

// A Score says how well a model predicts. It is zero if there was nothing to predict.
type Score struct {
	NumExamples int     // images, or characters predicted
	Loss        float64 // mean cross-entropy, in nats
	Accuracy    float64 // from 0 to 1
}

// Fit trains by SGD and returns new weights, in the order of those given, which it leaves alone.
// The score averages the predictions made along the way. On one kind of processor, the same
// arguments always give the same bytes. Fit uses one core, and looks at ctx before each step.
func (m *Model) Fit(ctx context.Context, weights []tensor.Tensor, samples datasets.Samples, o Options) ([]tensor.Tensor, Score, error) {
	if err := o.Check(); err != nil {
		return nil, Score{}, err
	}
	w, err := m.workspace(weights, samples, o.BatchSize)
	if err != nil {
		return nil, Score{}, err
	}
	defer m.release(w)
	if err := checkFinite(weights); err != nil {
		return nil, Score{}, err
	}
	w.start(o)

	var tally nn.Tally
	steps := 0
	rng := rand.New(rand.NewPCG(o.Seed, shuffleStream))
	for range o.Epochs {
		w.feed.shuffle(rng)
		for i := range w.feed.batches {
			if err := ctx.Err(); err != nil {
				return nil, Score{}, err
			}
			tally.Add(w.step(i))
			steps++
			if math.IsNaN(tally.Loss) || math.IsInf(tally.Loss, 0) {
				return nil, Score{}, fmt.Errorf("training diverged, and the loss is no longer finite: try a learning rate below %v", o.LearningRate)
			}
		}
	}
	return export(w.net, weights, steps), score(tally, samples), nil
}

// Evaluate scores weights on samples. It uses one core, and looks at ctx before each batch.
func (m *Model) Evaluate(ctx context.Context, weights []tensor.Tensor, samples datasets.Samples) (Score, error) {
	w, err := m.workspace(weights, samples, evaluationBatch)
	if err != nil {
		return Score{}, err
	}
	defer m.release(w)

	var tally nn.Tally
	for i := range w.feed.batches {
		if err := ctx.Err(); err != nil {
			return Score{}, err
		}
		tally.Add(w.net.Score(w.feed.batch(i)))
	}
	return score(tally, samples), nil
}

func score(t nn.Tally, samples datasets.Samples) Score {
	n := float64(max(t.Count, 1))
	return Score{NumExamples: samples.Len(), Loss: t.Loss / n, Accuracy: float64(t.Correct) / n}
}

// A workspace is all the memory of one Fit or Evaluate. No result depends on its earlier uses.
type workspace struct {
	net  *nn.Network
	sgd  nn.SGD
	feed feed
}

// workspace returns one that holds weights and is ready to feed samples. Pass it to release.
func (m *Model) workspace(weights []tensor.Tensor, samples datasets.Samples, batchSize int) (*workspace, error) {
	ordered, err := m.match(weights)
	if err != nil {
		return nil, err
	}
	w, ok := m.workspaces.Get().(*workspace)
	if !ok {
		w = &workspace{net: nn.NewNetwork(m.layers(m.schema)), feed: feed{schema: m.schema}}
	}
	for i, p := range w.net.Params {
		copy(bytesOf(p), ordered[i].Data)
	}
	if err := w.feed.open(samples, batchSize); err != nil {
		m.release(w)
		return nil, err
	}
	return w, nil
}

func (m *Model) release(w *workspace) {
	w.feed.close()
	m.workspaces.Put(w)
}

func (w *workspace) start(o Options) {
	w.sgd.LearningRate, w.sgd.Momentum = float32(o.LearningRate), float32(o.Momentum)
	w.sgd.ProximalMu, w.sgd.ClipNorm = float32(o.ProximalMu), float32(o.ClipNorm)
	w.sgd.Start(w.net.Weights)
}

// step trains on batch i.
func (w *workspace) step(i int) nn.Tally {
	tally := w.net.Gradient(w.feed.batch(i))
	w.sgd.Step(w.net.Weights, w.net.Grad)
	return tally
}
