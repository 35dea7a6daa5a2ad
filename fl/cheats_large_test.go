package fl_test

import (
	"io"
	"math"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/tensor"
)

func asSurvey(p *plot) { p.survey = true }

func withRanges(p *plot) {
	p.ranges, p.settings.Bits = quantize.Ranges{"w": {Bound: 99}, "backbone": {Bound: 1}}, 32
}

// peakOf returns the sum of the survivors' squared peaks in the model's one tensor.
func (c *cheater) peakOf(p *plot, survivors []string) float64 {
	c.trainAll(p, survivors...)
	sum, _ := c.open(p, survivors, committee...)
	mean := must(p.layout.Decode(sum, new(quantize.MetricNames)))
	return math.Pow(max(mean.Peaks["w"], mean.Ranges["w"].Bound/4), 2)
}

// enlarge gives a study a model that is large enough for surveys. Sites share only its first tensor.
func (c *cheater) enlarge() {
	if !c.chartered {
		return
	}
	c.backbone = fl.Parameters{tensor.Zeros("backbone", tensor.Float16, []int{surveyedValues})}
	c.terms.Model = charter.ModelOf(append(zeros(4), c.backbone...))
	c.charter = must(charter.New(c.terms))
	c.impostor.charter = c.digest()
	for i, name := range sites {
		c.trainers[name] = tuner(i + 1).after(func(u *fl.Update) { u.Parameters, u.Metrics = u.Parameters[:1], nil })
	}
}

func TestCheatByAskingForPeaksAfterASurvey(t *testing.T) {
	cheat(t, func(c *cheater) {
		c.enlarge()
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
		wantText(c.t, c.train(c.plot(1, withRanges), "c2"), term("rounds"), "survey of round 2")
		wantText(c.t, c.train(c.plot(1, withRanges), "c1"), term("rounds"), "no peaks again")
		wantText(c.t, c.train(c.plot(1, asSurvey), "c1"), term("rounds"), "survey of round 1")
		after := func(p *plot) { p.peaks = map[string]float64{"w": math.Sqrt(all)} }
		wantText(c.t, c.train(c.plot(1, after, func(p *plot) { p.task.TimeoutMillis++ }), "c1"), term("rounds"), "no other task")
		c.trainAll(c.plot(1, after), "c1")
	})
}

func TestCheatWithASurveyAfterTheSum(t *testing.T) {
	cheat(t, func(c *cheater) {
		c.enlarge()
		c.trainAll(c.plot(1, func(p *plot) { p.peaks = map[string]float64{"w": 99} }), victim)
		if reason := c.train(c.plot(1, asSurvey), victim); c.chartered {
			wantText(c.t, reason, term("rounds"), "training of round 1")
		} else if reason != "" {
			c.t.Error(reason)
		}
	})
}

func TestCheatWithASurveyOfASmallModel(t *testing.T) {
	cheat(t, func(c *cheater) {
		if reason := c.train(c.plot(1, asSurvey), victim); strings.Contains(reason, term("aggregation")) != c.chartered {
			c.t.Errorf("got %q", reason)
		}
	})
}

func TestCheatWithNarrowSlots(t *testing.T) {
	cheat(t, func(c *cheater) {
		if c.enlarge(); !c.chartered {
			return // nothing is agreed
		}
		narrow := func(p *plot) { p.settings.Bits = 0 }
		wantText(c.t, c.train(c.plot(1, withRanges, narrow), victim), term("aggregation.bits"))
		c.killAll()
		c.terms.Aggregation.Bits, c.terms.Aggregation.Narrow = 0, true
		c.charter = must(charter.New(c.terms))
		c.impostor.charter = c.digest()
		wantText(c.t, c.train(c.plot(1, withRanges, func(p *plot) { p.settings.Bits = 15 }), victim), term("aggregation.bits"))
		c.trainAll(c.plot(1, withRanges, narrow), victim)
	})
}

func TestCheatByFillingASitesDisk(t *testing.T) {
	cheat(t, func(c *cheater) {
		// It gives up on its own body, which no site has to wait for.
		_, _ = c.guest(victim).conn.SendBody(deadline(c.t), wire.KindFit, 1, c.plot(1).task, endless{})
		if c.chartered {
			wantText(c.t, c.nodes[victim].end(), term("model.values"))
		} else {
			c.impostor.welcome()
		}
	})
}

// endless is a body that claims 60 GiB.
type endless struct{}

func (endless) Size() int64 { return 60 << 30 }

func (endless) WriteTo(w io.Writer) (int64, error) {
	n, err := w.Write(make([]byte, wire.ChunkSize))
	return int64(n), err
}
