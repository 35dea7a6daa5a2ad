package fedavg

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// An Option is one setting of a strategy. A strategy refuses an Option that it has no use for.
type Option struct {
	name  string
	value float64
	valid bool
	want  string
}

// ProximalMu is the weight of [FedProx]'s proximal term.
func ProximalMu(mu float64) Option {
	return Option{"proximal-mu", mu, mu >= 0 && mu <= math.MaxFloat64, "finite and at least 0"}
}

// ServerLearningRate is the step size of [FedAvgM].
func ServerLearningRate(rate float64) Option { return positive("server-learning-rate", rate) }

// ServerMomentum is the momentum of [FedAvgM].
func ServerMomentum(momentum float64) Option { return decay("server-momentum", momentum) }

// Eta is the step size of [FedAdam], [FedYogi] and [FedAdagrad].
func Eta(eta float64) Option { return positive("eta", eta) }

// Beta1 is the decay of the first moment in [FedAdam] and [FedYogi].
func Beta1(beta float64) Option { return decay("beta-1", beta) }

// Beta2 is the decay of the second moment in [FedAdam] and [FedYogi].
func Beta2(beta float64) Option { return decay("beta-2", beta) }

// Tau is what [FedAdam], [FedYogi] and [FedAdagrad] add to the root of the second moment.
// The smaller it is, the more they adapt.
func Tau(tau float64) Option { return positive("tau", tau) }

func positive(name string, v float64) Option {
	return Option{name, v, v > 0 && v <= math.MaxFloat64, "finite and above 0"}
}

func decay(name string, v float64) Option {
	return Option{name, v, v >= 0 && v < 1, "at least 0 and below 1"}
}

// apply overwrites each of a strategy's settings with the last option of the same name.
func apply(strategy string, options []Option, settings ...*Option) error {
	var names []string
	for _, s := range settings {
		names = append(names, s.name)
	}
	for _, o := range options {
		i := slices.Index(names, o.name)
		if i < 0 {
			return fmt.Errorf("strategy %q has no setting %q: it takes %s", strategy, o.name, strings.Join(names, ", "))
		}
		if !o.valid {
			return fmt.Errorf("strategy %q: %s is %v, and must be %s", strategy, o.name, o.value, o.want)
		}
		*settings[i] = o
	}
	return nil
}
