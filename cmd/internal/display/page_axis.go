package display

import (
	"math"
	"strconv"
)

// A percent is a position in a chart, from its left or its top.
type percent float64

func (p percent) String() string { return strconv.FormatFloat(float64(p), 'f', 2, 64) }

type tick struct {
	At    percent
	Label string
}

// An axis runs from low to high, with a tick at each multiple of step.
type axis struct{ low, high, step float64 }

// newAxis returns an axis with about four round steps, of at least minStep, that covers low to high.
func newAxis(low, high, minStep float64) axis {
	// Nearly equal values would give ticks whose labels cannot be told apart.
	span := max(high-low, math.Abs(high)/100)
	if span < 1e-300 {
		span = 1
	}
	step := roundStep(max(span/5, minStep))
	low = math.Floor(low/step+1e-9) * step
	return axis{low, max(math.Ceil(high/step-1e-9)*step, low+step), step}
}

// roundStep returns the least of 1, 2 and 5 times a power of ten that is at least v.
func roundStep(v float64) float64 {
	power := math.Pow10(int(math.Floor(math.Log10(v))))
	for _, factor := range []float64{1, 2, 5} {
		if factor*power >= v*(1-1e-9) {
			return factor * power
		}
	}
	return 10 * power
}

func (a axis) x(v float64) percent { return percent(100 * (v - a.low) / (a.high - a.low)) }

func (a axis) y(v float64) percent { return 100 - a.x(v) }

func (a axis) ticks(at func(float64) percent, label func(float64) string) (ticks []tick) {
	for i := math.Ceil(a.low/a.step - 1e-9); i*a.step <= a.high+a.step*1e-9; i++ {
		v := float64(int(i)) * a.step // never minus zero
		ticks = append(ticks, tick{at(v), label(v)})
	}
	return ticks
}
