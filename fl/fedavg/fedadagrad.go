package fedavg

import "github.com/nfsa-fl/nfsa/fl"

// FedAdagrad is Adagrad on the server (Reddi et al., 2021). It takes [Eta] (0.1) and [Tau] (0.001).
func FedAdagrad(options ...Option) (fl.Strategy, error) { return newOptimizer("fedadagrad", options) }
