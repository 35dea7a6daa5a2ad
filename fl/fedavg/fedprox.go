package fedavg

import "github.com/nfsa-fl/nfsa/fl"

// FedProx is [FedAvg] whose trainers add mu/2 * |local - global|^2 to their loss (Li et al., 2020).
// It takes [ProximalMu] (0.01).
//
// The server only passes mu on, as the config value "proximal-mu" and, for Flower's NumPyClient,
// "proximal_mu". The built-in trainers apply it; your own must do so itself.
func FedProx(options ...Option) (fl.Strategy, error) {
	mu := ProximalMu(0.01)
	if err := apply("fedprox", options, &mu); err != nil {
		return nil, err
	}
	return fedProx{mu: mu.value}, nil
}

type fedProx struct {
	fedAvg
	mu float64
}

func (fedProx) Name() string { return "fedprox" }

func (p fedProx) Configure(_ int, config fl.Config) {
	config["proximal-mu"], config["proximal_mu"] = p.mu, p.mu
}
