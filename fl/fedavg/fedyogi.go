package fedavg

import (
	"cmp"
	"math"

	"github.com/nfsa-fl/nfsa/fl"
)

// FedYogi is Yogi on the server (Reddi et al., 2021): like [FedAdam], but the second moment moves
// by bounded steps. It takes [Eta] (0.01), [Beta1] (0.9), [Beta2] (0.99) and [Tau] (0.001).
func FedYogi(options ...Option) (fl.Strategy, error) {
	eta, beta1, beta2, tau := Eta(0.01), Beta1(0.9), Beta2(0.99), Tau(1e-3)
	if err := apply("fedyogi", options, &eta, &beta1, &beta2, &tau); err != nil {
		return nil, err
	}
	b1, b2 := beta1.value, beta2.value
	return &optimizer{name: "fedyogi", moments: []int{first, second}, rule: func(int) rule {
		return func(delta, m, v float64) (step, nextM, nextV float64) {
			square := delta * delta
			m = b1*m + (1-b1)*delta
			v -= (1 - b2) * square * float64(cmp.Compare(v, square))
			return eta.value * m / (math.Sqrt(v) + tau.value), m, v
		}
	}}, nil
}
