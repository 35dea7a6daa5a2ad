package privacy

import "cmp"

const (
	firstNorm = 0.1 // a norm that is too small costs only time, and one that is too large adds noise

	// The gain is that of Andrew et al. once the norm has settled. At first it doubles the norm in
	// a round, and it falls each time the norm turns round (Kesten, 1958).
	firstGain, leastGain = 1.4, 0.2
	// usualError of the estimated fraction takes the whole gain. A noisier one takes less.
	usualError = 0.1
)

// quantiles are the fractions that go unclipped. Most examples' gradients soon vanish, and their
// median would take the norm with it.
var quantiles = map[Unit]float64{Client: 0.5, Example: 0.75}

// A Norm is the clipping norm of a budget that fixes none. It follows a quantile of the
// contributions' norms, as in Andrew et al., "Differentially private learning with adaptive
// clipping" (2021). The zero value starts a run, and any other survives encoding/json exactly.
type Norm struct {
	Value  float64 `json:"value"`
	Turns  int     `json:"turns"`
	Rising bool    `json:"rising"`
}

func (n Norm) value() float64 { return cmp.Or(n.Value, firstNorm) }

// next returns the norm after a round in which the fraction unclipped, give or take deviation,
// stood so far below its target.
func (n Norm) next(shortfall, deviation float64) Norm {
	rising := shortfall > 0
	if n.Value != 0 && rising != n.Rising {
		n.Turns++
	}
	gain := max(leastGain, firstGain/float64(1+n.Turns)) * min(1, usualError/deviation)
	value := n.value() * exp(gain*min(max(shortfall, -0.5), 0.5))
	return Norm{Value: min(max(value, minNorm), maxNorm), Turns: n.Turns, Rising: rising}
}

// exp returns e^x for |x| up to 1, with the same bits on every processor, which math.Exp does not
// give. The terms that it leaves out of Taylor's series add up to less than 2^-56.
func exp(x float64) float64 {
	sum := 1.0
	for k := 18.0; k > 0; k-- {
		sum = 1 + x*sum/k
	}
	return sum
}
