// Go-trainer is a client that fits a linear regression to data of its own. Start a server, and
// then three sites:
//
//	fl-server serve --rounds 5 --min-clients 3
//	go run ./examples/go-trainer -site 1
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"math/rand/v2"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/tensor"
)

func main() {
	server := flag.String("server", "ws://127.0.0.1:8080", "the server's URL")
	number := flag.Uint64("site", 1, "this site's number")
	flag.Parse()

	config := fl.NodeConfig{Server: *server, Name: fmt.Sprint("site-", *number)}
	if err := fl.Join(context.Background(), newSite(*number), config); err != nil {
		log.Fatal(err)
	}
}

type sample struct {
	x [3]float32
	y float32
}

// A site is an fl.Trainer. Its samples never leave the process.
type site []sample

// newSite makes up data: y = 2a - b + c/2 + 1/4, and a little noise.
func newSite(number uint64) site {
	random := rand.New(rand.NewPCG(number, 0))
	normal := func() float32 { return float32(random.NormFloat64()) }
	s := make(site, 200)
	for i := range s {
		a, b, c := normal(), normal(), normal()
		s[i] = sample{[3]float32{a, b, c}, 2*a - b + c/2 + 0.25 + normal()/100}
	}
	return s
}

// InitialParameters is optional. It spares the server an --init file.
func (s site) InitialParameters(context.Context, fl.Task) (fl.Parameters, error) {
	return model(make([]float32, 3), make([]float32, 1)), nil
}

func (s site) Fit(_ context.Context, task fl.Task) (fl.Update, error) {
	weight, bias, err := unpack(task.Parameters)
	if err != nil {
		return fl.Update{}, err
	}
	lr, err := task.Config.Float("lr", 0.1)
	if err != nil {
		return fl.Update{}, err
	}
	for range 10 {
		_, dWeight, dBias := s.loss(weight, bias[0])
		for i := range weight {
			weight[i] -= float32(lr) * dWeight[i]
		}
		bias[0] -= float32(lr) * dBias
	}
	loss, _, _ := s.loss(weight, bias[0])
	return fl.Update{Parameters: model(weight, bias), NumExamples: len(s), Metrics: fl.Metrics{"loss": loss}}, nil
}

func (s site) Evaluate(_ context.Context, task fl.Task) (fl.Evaluation, error) {
	weight, bias, err := unpack(task.Parameters)
	if err != nil {
		return fl.Evaluation{}, err
	}
	loss, _, _ := s.loss(weight, bias[0])
	return fl.Evaluation{NumExamples: len(s), Metrics: fl.Metrics{"loss": loss}}, nil
}

// loss returns the mean squared error and its gradient.
func (s site) loss(weight []float32, bias float32) (loss float64, dWeight [3]float32, dBias float32) {
	n := float32(len(s))
	for _, sample := range s {
		miss := weight[0]*sample.x[0] + weight[1]*sample.x[1] + weight[2]*sample.x[2] + bias - sample.y
		loss += float64(miss * miss / n)
		for i, x := range sample.x {
			dWeight[i] += 2 * miss * x / n
		}
		dBias += 2 * miss / n
	}
	return loss, dWeight, dBias
}

func model(weight, bias []float32) fl.Parameters {
	return fl.Parameters{tensor.New("weight", []int{3}, weight), tensor.New("bias", []int{1}, bias)}
}

// unpack finds the tensors by name, since the first model may have come from another client.
func unpack(parameters fl.Parameters) (weight, bias []float32, err error) {
	ordered, err := tensor.Match(parameters, model(make([]float32, 3), make([]float32, 1)))
	if err != nil {
		return nil, nil, err
	}
	weight, weightErr := tensor.Values[float32](ordered[0])
	bias, biasErr := tensor.Values[float32](ordered[1])
	return weight, bias, errors.Join(weightErr, biasErr)
}
