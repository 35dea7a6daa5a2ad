package study

import (
	"image/color"
	"io"
	"math"
	"slices"
	"strconv"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgimg"
)

const (
	panelWidth, panelHeight = 4 * vg.Inch, 2.8 * vg.Inch
	legendWidth             = 1.5 * vg.Inch
	titleHeight             = 0.4 * vg.Inch
)

// A scheme has one of Okabe and Ito's colours, which the colour-blind can tell apart.
var colours = []color.RGBA{{213, 94, 0, 255}, {0, 114, 178, 255}, {0, 158, 115, 255}, {204, 121, 167, 255}, {0, 0, 0, 255}}

// A source has a line and a mark.
var looks = map[Source]struct {
	dashes []vg.Length
	shape  draw.GlyphDrawer
	radius vg.Length
}{
	published: {nil, draw.CrossGlyph{}, 5},
	reference: {[]vg.Length{1, 2}, draw.RingGlyph{}, 3},
	kernels:   {[]vg.Length{5, 3}, draw.TriangleGlyph{}, 3},
	shipped:   {nil, draw.CircleGlyph{}, 2.5},
}

// writePlot draws a PNG with a panel for each metric.
func (e Experiment) writePlot(w io.Writer) error {
	var schemes []string
	var sources []Source
	for _, p := range e.Points {
		schemes, sources = appendNew(schemes, p.Scheme), appendNew(sources, p.Source)
	}
	var panels []*plot.Plot
	for _, metric := range e.Metrics {
		p, err := e.panel(metric, schemes, sources)
		if err != nil {
			return err
		}
		panels = append(panels, p)
	}
	grid := slices.Collect(slices.Chunk(panels, 2))
	image := vgimg.New(2*panelWidth+legendWidth, vg.Length(len(grid))*panelHeight+titleHeight)
	page := draw.New(image)
	tiles := draw.Tiles{Rows: len(grid), Cols: 2, PadTop: titleHeight, PadRight: legendWidth, PadLeft: 6, PadBottom: 6, PadX: 18, PadY: 12}
	for i, canvas := range slices.Concat(plot.Align(grid, tiles, page)...) {
		panels[i].Draw(canvas)
	}
	page.FillText(panels[0].Title.TextStyle, vg.Point{X: page.Center().X, Y: page.Max.Y - 6}, e.Title)
	legend(schemes, sources).Draw(draw.Crop(page, 2*panelWidth+14, 0, 0, -titleHeight))
	_, err := vgimg.PngCanvas{Canvas: image}.WriteTo(w)
	return err
}

func (e Experiment) panel(metric string, schemes []string, sources []Source) (*plot.Plot, error) {
	p := plot.New()
	p.X.Label.Text, p.Y.Label.Text = e.X, label(metric)
	p.X.Scale, p.Y.Scale, p.Y.Tick.Marker = plot.LogScale{}, plot.LogScale{}, plot.TickerFunc(logTicks)
	var ticks plot.ConstantTicks
	for _, point := range e.Points {
		ticks = appendNew(ticks, plot.Tick{Value: float64(point.X), Label: strconv.Itoa(point.X)})
	}
	p.X.Tick.Marker = ticks
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{225}, color.Gray{225}
	p.Add(grid)
	for i, scheme := range schemes {
		for _, source := range sources {
			var xys plotter.XYs
			for _, point := range e.Points {
				if y := point.Values[metric]; point.Scheme == scheme && point.Source == source && y > 0 {
					xys = append(xys, plotter.XY{X: float64(point.X), Y: y})
				}
			}
			line, marks, err := plotter.NewLinePoints(xys)
			if err != nil {
				return nil, err
			}
			line.LineStyle, marks.GlyphStyle = style(colours[i], source)
			p.Add(line, marks)
		}
	}
	p.X.Min, p.X.Max, p.Y.Min, p.Y.Max = p.X.Min/1.1, p.X.Max*1.1, p.Y.Min/1.1, p.Y.Max*1.1
	return p, nil
}

func style(c color.Color, s Source) (draw.LineStyle, draw.GlyphStyle) {
	look := looks[s]
	return draw.LineStyle{Color: c, Width: 1.2, Dashes: look.dashes}, draw.GlyphStyle{Color: c, Shape: look.shape, Radius: look.radius}
}

func legend(schemes []string, sources []Source) *plot.Legend {
	l := plot.NewLegend()
	l.Top, l.Left, l.Padding = true, true, 3
	for i, scheme := range schemes {
		l.Add(scheme, &plotter.Line{LineStyle: draw.LineStyle{Color: colours[i], Width: 5}})
	}
	l.Add("")
	for _, source := range sources {
		line, mark := style(color.Gray{90}, source)
		if source == published {
			l.Add("Zhou 2026", &plotter.Scatter{GlyphStyle: mark})
		} else {
			l.Add(string(source), &plotter.Line{LineStyle: line}, &plotter.Scatter{GlyphStyle: mark})
		}
	}
	return &l
}

// logTicks labels the powers of ten, and more where there are few of those.
func logTicks(least, most float64) (ticks []plot.Tick) {
	steps := []float64{1}
	switch {
	case most < 5*least:
		return plot.DefaultTicks{}.Ticks(least, most)
	case most < 200*least:
		steps = []float64{1, 2, 5}
	}
	for exp := int(math.Floor(math.Log10(least))); math.Pow10(exp) <= most; exp++ {
		for _, step := range steps {
			if x := step * math.Pow10(exp); x >= least && x <= most {
				ticks = append(ticks, plot.Tick{Value: x, Label: number(x)})
			}
		}
	}
	return ticks
}

func appendNew[S ~[]E, E comparable](s S, e E) S {
	if slices.Contains(s, e) {
		return s
	}
	return append(s, e)
}
