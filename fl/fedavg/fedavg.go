// Package fedavg has the strategies that need only the clients' weighted mean, and so work under
// secure aggregation.
//
// Start with [FedAvg]. When the clients' data differ a lot, [FedProx] holds each client near the
// global model, and the server optimizers [FedAvgM], [FedAdam], [FedYogi] and [FedAdagrad] may
// need fewer rounds. Every setting is an [Option] with a default, under Flower's name for it.
//
// A server optimizer has state, so give each run its own.
package fedavg

import (
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/optimizer"
)

// FedAvg makes the weighted mean the next model (McMahan et al., 2017). It is what a server does
// when it is given no strategy.
func FedAvg() fl.Strategy {
	recipe, _ := optimizer.NewRecipe("fedavg") // only a setting can be wrong
	return fedAvg{recipe}
}

type fedAvg struct{ *optimizer.Recipe }

func (fedAvg) Step(_ int, _, mean fl.Parameters) (fl.Parameters, error) { return mean, nil }

func newOptimizer(name string, options []Option) (fl.Strategy, error) {
	recipe, err := newRecipe(name, options)
	if err != nil {
		return nil, err
	}
	return &optimizer.Optimizer{Recipe: recipe}, nil
}
