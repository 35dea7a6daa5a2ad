package display

import (
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/fl"
)

// maxDots is the longest curve that has a dot on every point. Longer ones have one at their end.
const maxDots = 24

// A chart plots something against the round. Its Shapes are drawn in a square of 100 by 100, which
// the page stretches.
type chart struct {
	Title  string
	X, Y   []tick
	Shapes []shape
	Tips   []tip
}

// A shape is a curve or an area. Its Name is its CSS class too.
type shape struct {
	Name, Path string
	Area       bool
	Dots       []dot
}

type dot struct{ X, Y percent }

// A tip is a strip of the chart that shows Text under the pointer.
type tip struct {
	X, Width percent
	Text     string
}

// newChart returns a chart and its axis of rounds, on which round r lies between r-0.5 and r+0.5.
func (v view) newChart(title string) (chart, axis) {
	last := float64(max(1, v.finished()))
	rounds := axis{0.5, last + 0.5, roundStep(max(1, last/6))}
	return chart{Title: title, X: rounds.ticks(rounds.x, Number)}, rounds
}

// spans calls each with every report, and the stretch of the axis that it stands for: its own
// round, and those before it that were thinned out of the history.
func (v view) spans(rounds axis, each func(r fl.Report, left, right percent)) {
	var left percent
	for _, r := range v.History {
		right := rounds.x(float64(r.Round) + 0.5)
		each(r, left, right)
		left = right
	}
}

func (v view) Curves() (charts []chart) {
	for _, name := range v.headlineMetrics() {
		charts = append(charts, v.curve(name))
	}
	return charts
}

func (v view) curve(name string) chart {
	c, rounds := v.newChart(name)
	value := func(t task, r fl.Report) (float64, bool) {
		x, ok := t.metrics(r)[name]
		return x, ok && math.Abs(x) < 1e300 // what an axis can span
	}
	var all []float64
	v.spans(rounds, func(r fl.Report, left, right percent) {
		text := "round " + Count(r.Round)
		for _, t := range tasks {
			if x, ok := value(t, r); ok {
				all, text = append(all, x), text+" · "+t.name+" "+Metric(name, x)
			}
		}
		c.Tips = append(c.Tips, tip{left, right - left, text})
	})
	if len(all) == 0 {
		return chart{Title: name}
	}
	y, label := newAxis(slices.Min(all), slices.Max(all), 0), Number
	if name == "accuracy" && slices.Min(all) >= 0 && slices.Max(all) <= 1 {
		y = newAxis(min(slices.Min(all), 0.99), slices.Max(all), 0)
		label = func(x float64) string { return Number(100*x) + "%" }
	}
	c.Y = y.ticks(y.y, label)

	for _, t := range slices.Backward(tasks) { // evaluation on top
		s, path := shape{Name: t.name}, []string(nil)
		for _, r := range v.History {
			if x, ok := value(t, r); ok {
				d := dot{rounds.x(float64(r.Round)), y.y(x)}
				s.Dots, path = append(s.Dots, d), append(path, fmt.Sprint(d.X, " ", d.Y))
			}
		}
		if len(s.Dots) > maxDots {
			s.Dots = s.Dots[len(s.Dots)-1:]
		}
		if s.Path = "M" + strings.Join(path, "L"); len(path) > 0 {
			c.Shapes = append(c.Shapes, s)
		}
	}
	return c
}

func (v view) Cohorts() chart {
	return v.stack("clients in each round", []string{"added", "limited", "failed", "dropped", "late"}, 1, Number, func(r fl.Report) []float64 {
		dropped, late := float64(r.Sampled-r.Clients-r.Late), float64(r.Late)
		if r.Status == fl.RoundFailed {
			return []float64{0, 0, float64(r.Clients), dropped, late}
		}
		return []float64{float64(r.Clients - r.Limited), float64(r.Limited), 0, dropped, late}
	})
}

// Times leaves waiting out: one long wait for the first nodes would flatten all the rest.
func (v view) Times() chart {
	return v.stack("time in each round", []string{"fit", "unmask", "update", "evaluate"}, 0.001, func(s float64) string {
		if s >= 100 {
			return Number(s) + " s"
		}
		return Seconds(s)
	}, func(r fl.Report) []float64 { return phaseSeconds(r.Phases)[1:] })
}

// stack draws the values of each round on top of one another, in the order of names.
func (v view) stack(title string, names []string, minStep float64, label func(float64) string, values func(fl.Report) []float64) chart {
	c, rounds := v.newChart(title)
	if len(v.History) == 0 {
		return chart{Title: title}
	}
	highest := 0.0
	for _, r := range v.History {
		total := 0.0
		for _, x := range values(r) {
			total += x
		}
		highest = max(highest, total)
	}
	y := newAxis(0, highest, minStep)
	c.Y = y.ticks(y.y, label)

	var gap percent // between bars, while they are wide enough to be told apart
	if v.finished() <= 60 {
		gap = rounds.x(0.6)
	}
	paths := make([]strings.Builder, len(names))
	v.spans(rounds, func(r fl.Report, left, right percent) {
		text, base := "round "+Count(r.Round), 0.0
		for i, x := range values(r) {
			if x > 0 {
				fmt.Fprintf(&paths[i], "M%v %vV%vH%vV%vZ", left+gap, y.y(base), y.y(base+x), right-gap, y.y(base))
				text, base = text+" · "+names[i]+" "+label(x), base+x
			}
		}
		c.Tips = append(c.Tips, tip{left, right - left, text})
	})
	for i, name := range names {
		if paths[i].Len() > 0 {
			c.Shapes = append(c.Shapes, shape{Name: name, Path: paths[i].String(), Area: true})
		}
	}
	return c
}
