package fedavg

import (
	"math"

	"github.com/nfsa-fl/nfsa/fl"
)

// FedAdagrad is Adagrad on the server (Reddi et al., 2021). It takes [Eta] (0.1) and [Tau] (0.001).
func FedAdagrad(options ...Option) (fl.Strategy, error) {
	eta, tau := Eta(0.1), Tau(1e-3)
	if err := apply("fedadagrad", options, &eta, &tau); err != nil {
		return nil, err
	}
	return &optimizer{name: "fedadagrad", moments: []int{second}, rule: func(int) rule {
		return func(delta, _, v float64) (step, nextM, nextV float64) {
			v += delta * delta
			return eta.value * delta / (math.Sqrt(v) + tau.value), 0, v
		}
	}}, nil
}
