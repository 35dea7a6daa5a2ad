package privacy

import (
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/privacy/internal/gaussian"
)

const (
	// FineEnough is the most [Layout.Overhead] that a server should accept while wider slots are to be had.
	FineEnough = 0.01
	// maxOverhead is where even the widest slots are refused.
	maxOverhead = 3

	// With shares of minSigma or more, a sum of discrete Gaussians is a continuous one with smoothing
	// less variance that has been rounded at random, to within 2^-1300.
	minSigma  = 16
	smoothing = 64

	// A sum wraps only if its signal is at its very largest and its noise is beyond sumReach
	// deviations, which has the chance 1e-15.
	sumReach = 8
	// A sum has room for headroom times the declared examples, which are a rough figure.
	headroom = 4
)

// floatSlack is how far beyond the norm floating point may carry a contribution. By example it
// covers a trainer that takes norms in float32.
var floatSlack = map[Unit]float64{Client: 0x1p-20, Example: 0x1p-10}

// A grid is the size of a step. All of its numbers count steps.
type grid struct {
	steps       float64 // in the norm of one unit's whole contribution
	sensitivity float64 // the furthest that one unit moves the sum, after rounding
	sigma       int32   // of one client's noise
	clamp       float64 // of a client's values, before the noise
}

// newGrid takes the finest steps at which the sum fits its slots. A client's own values fit
// whatever noise it draws, so nothing is ever cut off after the noise.
//
// Here and in decoding, float64(a*b) forbids the fused multiply-add that some processors would use,
// so that all of them give the same bits.
func (l *Layout) newGrid() (g grid, err error) {
	p, z := &l.plan, l.Charge().Multiplier
	units, own := float64(l.slots.Clients), 1.0
	if p.Unit == Example {
		if units = mostOf(headroom * p.contributors(0)); l.evaluate {
			units = headroom * float64(p.Examples)
		}
		own = units
	}
	stretch, honest := 1+floatSlack[p.Unit], l.honest()
	reach := max(sumReach*math.Sqrt(float64(l.slots.Clients)), gaussian.Reach)
	span := float64(units*l.spread()) + reach*z*stretch/math.Sqrt(honest) // of a sum, in norms
	rounding := l.rounding(float64(l.slots.Capacity) / span)
	room := float64(l.slots.Capacity) - float64(l.slots.Clients) - float64(reach*(z*rounding/math.Sqrt(honest)+minSigma))
	g.steps = room / span
	g.sensitivity, g.clamp = float64(stretch*g.steps)+rounding, own*l.spread()*g.steps
	if g.steps < 1 || g.sensitivity > (1+maxOverhead)*g.steps {
		return g, fmt.Errorf("slots of ±%d are too coarse for a private sum of %d values over %.0f %ss: use more bits, or less of either",
			l.slots.Capacity, l.length, units, p.Unit)
	}
	whole := z * g.sensitivity
	share := math.Sqrt((float64(whole*whole) + smoothing) / honest)
	g.sigma = max(minSigma, 2*int32(math.Ceil(share/2)))
	return g, nil
}

// mostOf bounds a Poisson sample of an expected size.
func mostOf(expected float64) float64 {
	return float64(expected) + float64(sumReach*(math.Sqrt(expected)+1))
}

// honest returns the fewest clients in a sum whose noise is secret.
func (l *Layout) honest() float64 { return float64(l.slots.MinSurvivors - l.plan.CorruptClients) }

// Overhead returns what integers cost: how much more noise the sum gets than real numbers would
// need, as a fraction.
func (l *Layout) Overhead() float64 {
	return l.deviation(l.honest())/(l.Charge().Multiplier*l.steps) - 1
}

// deviation returns that of the noise of so many clients, in steps.
func (l *Layout) deviation(clients float64) float64 { return float64(l.sigma) * math.Sqrt(clients) }
