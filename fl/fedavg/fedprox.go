package fedavg

import "github.com/nfsa-fl/nfsa/fl"

// FedProx is [FedAvg] whose trainers add mu/2 * |local - global|^2 to their loss (Li et al., 2020).
// It takes [ProximalMu] (0.01).
//
// The server only passes mu on, as the config value "proximal-mu" and, for Flower's NumPyClient,
// "proximal_mu". The built-in trainers apply it; your own must do so itself.
func FedProx(options ...Option) (fl.Strategy, error) {
	recipe, err := newRecipe("fedprox", options)
	if err != nil {
		return nil, err
	}
	return fedProx{fedAvg{recipe}}, nil
}

type fedProx struct{ fedAvg }

func (p fedProx) Configure(_ int, config fl.Config) {
	mu := p.Setting("proximal-mu")
	config["proximal-mu"], config["proximal_mu"] = mu, mu
}
