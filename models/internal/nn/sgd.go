package nn

import (
	"math"

	"github.com/nfsa-fl/nfsa/models/internal/nn/linalg"
)

// SGD is torch.optim.SGD after torch.nn.utils.clip_grad_norm_, with FedProx's term.
type SGD struct {
	LearningRate, Momentum float32
	ProximalMu             float32 // adds ProximalMu/2 · |weights - weights at Start|² to the loss
	ClipNorm               float32 // zero for no clipping

	velocity, anchor []float32
}

// Start begins a run from the given weights, with no velocity.
func (s *SGD) Start(weights []float32) {
	if s.Momentum != 0 {
		s.velocity = resize(s.velocity, len(weights))
		clear(s.velocity)
	}
	if s.ProximalMu != 0 {
		s.anchor = append(s.anchor[:0], weights...)
	}
}

// Step moves weights against grad, which it may overwrite.
func (s *SGD) Step(weights, grad []float32) {
	if s.ProximalMu != 0 {
		for i, w := range weights {
			grad[i] += s.ProximalMu * (w - s.anchor[i])
		}
	}
	scale := float32(1)
	if s.ClipNorm != 0 {
		norm := float32(math.Sqrt(float64(linalg.Covary(grad, 0, grad, 0))))
		scale = min(1, s.ClipNorm/(norm+1e-6))
	}
	if s.Momentum == 0 {
		linalg.AddScaled(weights, -s.LearningRate*scale, grad)
		return
	}
	linalg.Combine(s.velocity, s.Momentum, s.velocity, scale, grad, 0)
	linalg.AddScaled(weights, -s.LearningRate, s.velocity)
}
