package bench

import (
	"context"
	"math"
	"math/rand/v2"

	"github.com/nfsa-fl/nfsa/internal/stage"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	// Clients share a few trained models, so that memory does not follow their number. Their
	// weights differ, and with them their vectors.
	variants = 3

	modelSize  = 0.1
	changeSize = 0.01
)

// A federation is everyone who takes part in the rounds.
type federation struct {
	attempt    stage.Attempt
	trained    [variants][]float32
	survivors  []*secagg.Client
	decryptors []*secagg.Decryptor

	upload []byte // reused, as by a client that stays for many rounds
}

func newFederation(ctx context.Context, c Config) (*federation, error) {
	f := &federation{attempt: stage.Attempt{
		Run: "bench", Round: 2, Clients: c.Clients,
		Settings: stage.Settings{Bits: c.Bits, Threshold: c.Threshold, MinSurvivors: min(3, c.survivors())},
	}}
	for range c.Decryptors {
		d, err := secagg.NewDecryptor()
		if err != nil {
			return nil, err
		}
		f.decryptors, f.attempt.Committee = append(f.decryptors, d), append(f.attempt.Committee, d.PublicKey())
	}
	var squares float64
	for i := range c.survivors() {
		client, err := secagg.NewClient()
		if err != nil {
			return nil, err
		}
		f.survivors = append(f.survivors, client)
		squares += weight(i) * weight(i)
	}
	f.attempt.Ranges = quantize.Ranges{"w": {Bound: 4 * changeSize * math.Sqrt(squares)}}

	// A round of one value makes everyone agree on keys.
	f.train(1)
	if _, err := f.round(ctx); err != nil {
		return nil, err
	}
	f.train(c.Length)
	return f, nil
}

// train makes up a global model, and what the clients make of it.
func (f *federation) train(length int) {
	rng := rand.New(rand.NewPCG(1, 2))
	global := make([]float32, length)
	for i := range global {
		global[i] = modelSize * (2*rng.Float32() - 1)
	}
	f.attempt.Model = model(global)
	for v := range f.trained {
		f.trained[v] = make([]float32, length)
		for i, g := range global {
			f.trained[v][i] = g + changeSize*(2*rng.Float32()-1)
		}
	}
}

func (f *federation) update(client int) quantize.Update {
	return quantize.Update{
		Tensors: model(f.trained[client%variants]),
		Weight:  weight(client),
		Metrics: map[string]float64{"loss": 1 / weight(client), "accuracy": 1 - 1/weight(client)},
		Seed:    uint64(client),
	}
}

// send does all that a client does with an offer, given the model's hash.
func (f *federation) send(client int, offer []byte, hash [32]byte) (*stage.Offer, error) {
	o, err := stage.ParseHashedOffer(offer, f.attempt.Model, hash)
	if err != nil {
		return nil, err
	}
	f.upload, err = o.Upload(f.upload[:0], f.survivors[client], f.update(client))
	return o, err
}

func weight(client int) float64 { return float64(50 + client*37%200) }

func model(values []float32) []tensor.Tensor {
	return []tensor.Tensor{tensor.New("w", []int{len(values)}, values)}
}
