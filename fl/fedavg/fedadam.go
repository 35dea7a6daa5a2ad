package fedavg

import (
	"math"

	"github.com/nfsa-fl/nfsa/fl"
)

// FedAdam is Adam on the server (Reddi et al., 2021). It takes [Eta] (0.1), [Beta1] (0.9),
// [Beta2] (0.99) and [Tau] (0.001).
func FedAdam(options ...Option) (fl.Strategy, error) {
	eta, beta1, beta2, tau := Eta(0.1), Beta1(0.9), Beta2(0.99), Tau(1e-3)
	if err := apply("fedadam", options, &eta, &beta1, &beta2, &tau); err != nil {
		return nil, err
	}
	b1, b2 := beta1.value, beta2.value
	return &optimizer{name: "fedadam", moments: []int{first, second}, rule: func(round int) rule {
		t := float64(round + 1) // Flower's bias correction counts from 2
		rate := eta.value * math.Sqrt(1-math.Pow(b2, t)) / (1 - math.Pow(b1, t))
		return func(delta, m, v float64) (step, nextM, nextV float64) {
			m = b1*m + (1-b1)*delta
			v = b2*v + (1-b2)*delta*delta
			return rate * m / (math.Sqrt(v) + tau.value), m, v
		}
	}}, nil
}
