package fedavg

import "github.com/nfsa-fl/nfsa/fl"

// FedAvgM is SGD with momentum on the server (Hsu et al., 2019). It takes [ServerLearningRate] (1)
// and [ServerMomentum] (0.9).
func FedAvgM(options ...Option) (fl.Strategy, error) {
	rate, momentum := ServerLearningRate(1), ServerMomentum(0.9)
	if err := apply("fedavgm", options, &rate, &momentum); err != nil {
		return nil, err
	}
	return &optimizer{name: "fedavgm", moments: []int{first}, rule: func(int) rule {
		return func(delta, m, _ float64) (step, nextM, nextV float64) {
			m = momentum.value*m + delta
			return rate.value * m, m, 0
		}
	}}, nil
}
