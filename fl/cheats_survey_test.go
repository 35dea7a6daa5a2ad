package fl_test

import (
	"math"
	"testing"

	"github.com/nfsa-fl/nfsa/quantize"
)

func asSurvey(p *plot) { p.survey = true }

// peakOf returns the sum of the survivors' squared peaks in the model's one tensor.
func (c *cheater) peakOf(p *plot, survivors []string) float64 {
	c.trainAll(p, survivors...)
	sum, _ := c.open(p, survivors, committee...)
	mean := must(p.layout.Decode(sum, new(quantize.MetricNames)))
	return math.Pow(max(mean.Peaks["w"], mean.Ranges["w"].Bound/4), 2)
}

func TestCheatByAskingForPeaksAfterASurvey(t *testing.T) {
	cheat(t, func(c *cheater) {
		all := c.peakOf(c.plot(1, asSurvey), sites)
		if !c.chartered {
			// c5 has 5 examples, and moves each value by 5.
			if its := math.Sqrt(all - c.peakOf(c.plot(1, func(p *plot) { p.task.Surveyed = true }), sites[:4])); math.Abs(its-25) > 1e-6 {
				c.t.Errorf("the difference gives the peak %v", its)
			}
			return
		}
		c.killAll()
		c.trainAll(c.plot(2, asSurvey), "c2")
		wantText(c.t, c.train(c.plot(1), "c2"), term("rounds"), "survey of round 2")
		wantText(c.t, c.train(c.plot(1), "c1"), term("rounds"), "no peaks again")
		wantText(c.t, c.train(c.plot(1, asSurvey), "c1"), term("rounds"), "survey of round 1")
		after := func(p *plot) { p.peaks = map[string]float64{"w": math.Sqrt(all)} }
		wantText(c.t, c.train(c.plot(1, after, func(p *plot) { p.task.TimeoutMillis++ }), "c1"), term("rounds"), "no other task")
		c.trainAll(c.plot(1, after), "c1")
	})
}

func TestCheatWithASurveyAfterTheSum(t *testing.T) {
	cheat(t, func(c *cheater) {
		c.trainAll(c.plot(1), victim)
		if reason := c.train(c.plot(1, asSurvey), victim); c.chartered {
			wantText(c.t, reason, term("rounds"), "training of round 1")
		} else if reason != "" {
			c.t.Error(reason)
		}
	})
}
