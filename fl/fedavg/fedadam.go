package fedavg

import "github.com/nfsa-fl/nfsa/fl"

// FedAdam is Adam on the server (Reddi et al., 2021). It takes [Eta] (0.1), [Beta1] (0.9),
// [Beta2] (0.99) and [Tau] (0.001).
func FedAdam(options ...Option) (fl.Strategy, error) { return newOptimizer("fedadam", options) }
