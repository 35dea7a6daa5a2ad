package optimizer

import (
	"cmp"
	"math"
)

// Each product that is added to something is converted first. That keeps a processor from fusing the two.

// A method is a strategy, with the defaults of its settings.
type method struct {
	defaults settings
	moments  []int                            // those that the rule uses
	rule     func(s settings, round int) rule // nil if the mean is the next model
}

var methods = map[string]method{
	"fedavg":     {},
	"fedprox":    {defaults: settings{{"proximal-mu", 0.01}}},
	"fedavgm":    {settings{{"server-learning-rate", 1}, {"server-momentum", 0.9}}, []int{first}, momentum},
	"fedadam":    {settings{{"eta", 0.1}, {"beta-1", 0.9}, {"beta-2", 0.99}, {"tau", 1e-3}}, []int{first, second}, adam},
	"fedyogi":    {settings{{"eta", 0.01}, {"beta-1", 0.9}, {"beta-2", 0.99}, {"tau", 1e-3}}, []int{first, second}, yogi},
	"fedadagrad": {settings{{"eta", 0.1}, {"tau", 1e-3}}, []int{second}, adagrad},
}

func momentum(s settings, _ int) rule {
	rate, decay := s.get("server-learning-rate"), s.get("server-momentum")
	return func(delta, m, _ float64) (step, nextM, nextV float64) {
		m = float64(decay*m) + delta
		return float64(rate * m), m, 0
	}
}

func adam(s settings, round int) rule {
	b1, b2, tau := s.get("beta-1"), s.get("beta-2"), s.get("tau")
	t := float64(round + 1) // Flower's bias correction counts from 2. A whole power takes only products
	rate := s.get("eta") * math.Sqrt(1-math.Pow(b2, t)) / (1 - math.Pow(b1, t))
	return func(delta, m, v float64) (step, nextM, nextV float64) {
		m = float64(b1*m) + float64((1-b1)*delta)
		v = float64(b2*v) + float64((1-b2)*delta*delta)
		return rate * m / (math.Sqrt(v) + tau), m, v
	}
}

func yogi(s settings, _ int) rule {
	eta, b1, b2, tau := s.get("eta"), s.get("beta-1"), s.get("beta-2"), s.get("tau")
	return func(delta, m, v float64) (step, nextM, nextV float64) {
		square := delta * delta
		m = float64(b1*m) + float64((1-b1)*delta)
		v -= float64((1 - b2) * square * float64(cmp.Compare(v, square)))
		return eta * m / (math.Sqrt(v) + tau), m, v
	}
}

func adagrad(s settings, _ int) rule {
	eta, tau := s.get("eta"), s.get("tau")
	return func(delta, _, v float64) (step, nextM, nextV float64) {
		v += float64(delta * delta)
		return eta * delta / (math.Sqrt(v) + tau), 0, v
	}
}
