package fedavg

import "github.com/nfsa-fl/nfsa/fl"

// FedYogi is Yogi on the server (Reddi et al., 2021): like [FedAdam], but the second moment moves
// by bounded steps. It takes [Eta] (0.01), [Beta1] (0.9), [Beta2] (0.99) and [Tau] (0.001).
func FedYogi(options ...Option) (fl.Strategy, error) { return newOptimizer("fedyogi", options) }
