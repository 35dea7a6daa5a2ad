package fedavg

import "github.com/nfsa-fl/nfsa/fl"

// FedAvgM is SGD with momentum on the server (Hsu et al., 2019). It takes [ServerLearningRate] (1)
// and [ServerMomentum] (0.9).
func FedAvgM(options ...Option) (fl.Strategy, error) { return newOptimizer("fedavgm", options) }
