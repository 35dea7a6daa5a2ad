package fedavg

import "github.com/nfsa-fl/nfsa/fl/internal/optimizer"

// An Option is one setting of a strategy. A strategy refuses an Option that it has no use for.
type Option struct {
	name  string
	value float64
}

// ProximalMu is the weight of [FedProx]'s proximal term.
func ProximalMu(mu float64) Option { return Option{"proximal-mu", mu} }

// ServerLearningRate is the step size of [FedAvgM].
func ServerLearningRate(rate float64) Option { return Option{"server-learning-rate", rate} }

// ServerMomentum is the momentum of [FedAvgM].
func ServerMomentum(momentum float64) Option { return Option{"server-momentum", momentum} }

// Eta is the step size of [FedAdam], [FedYogi] and [FedAdagrad].
func Eta(eta float64) Option { return Option{"eta", eta} }

// Beta1 is the decay of the first moment in [FedAdam] and [FedYogi].
func Beta1(beta float64) Option { return Option{"beta-1", beta} }

// Beta2 is the decay of the second moment in [FedAdam] and [FedYogi].
func Beta2(beta float64) Option { return Option{"beta-2", beta} }

// Tau is what [FedAdam], [FedYogi] and [FedAdagrad] add to the root of the second moment.
// The smaller it is, the more they adapt.
func Tau(tau float64) Option { return Option{"tau", tau} }

func newRecipe(name string, options []Option) (*optimizer.Recipe, error) {
	var settings []optimizer.Setting
	for _, o := range options {
		settings = append(settings, optimizer.Setting{Name: o.name, Value: o.value})
	}
	return optimizer.NewRecipe(name, settings...)
}
