// Command curves draws accuracy by round, with a panel for each folder of runs:
//
//	go run ./models/internal/curves docs/figures/plots/models.svg runs/cnn runs/lstm
//
// Each folder holds two runs, in nfsa/ and none/.
package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"image/color"
	"log"
	"os"
	"path/filepath"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

const (
	columns       = 2
	width, height = 300, 190 // of a panel, in points
)

func main() {
	log.SetFlags(0)
	if len(os.Args) < 3 {
		log.Fatal("usage: curves OUT.svg FOLDER...")
	}
	if err := render(os.Args[1], os.Args[2:]); err != nil {
		log.Fatal(err)
	}
}

func render(out string, folders []string) error {
	tiles := draw.Tiles{Cols: columns, Rows: (len(folders) + columns - 1) / columns, PadX: 16, PadY: 12, PadTop: 6, PadBottom: 6, PadLeft: 6, PadRight: 10}
	svg := vgsvg.New(columns*width, vg.Length(tiles.Rows)*height)
	canvas := draw.New(svg)
	canvas.SetColor(color.White) // for pages with a dark theme
	canvas.Fill(canvas.Path())
	for i, folder := range folders {
		p, err := panel(folder)
		if err != nil {
			return err
		}
		p.Draw(tiles.At(canvas, i%columns, i/columns))
	}
	var data bytes.Buffer
	if _, err := svg.WriteTo(&data); err != nil {
		return err
	}
	return os.WriteFile(out, data.Bytes(), 0o644)
}

func panel(folder string) (*plot.Plot, error) {
	p := plot.New()
	p.Title.Text, p.X.Label.Text, p.Y.Label.Text = filepath.Base(folder), "round", "accuracy, %"
	p.X.Min = 0
	for _, run := range []struct {
		name  string
		style draw.LineStyle
	}{
		{"none", draw.LineStyle{Color: color.RGBA{0xf0, 0xb0, 0x60, 0xff}, Width: 4}},
		{"nfsa", draw.LineStyle{Color: color.RGBA{0x10, 0x40, 0x90, 0xff}, Width: 1.2}},
	} {
		path := filepath.Join(folder, run.name, "history.jsonl")
		points, err := accuracies(path)
		if err != nil {
			return nil, fmt.Errorf("reading %s: %w", path, err)
		}
		line := &plotter.Line{XYs: points, LineStyle: run.style}
		p.Add(line)
		p.Legend.Add(run.name, line)
	}
	return p, nil
}

func accuracies(path string) (plotter.XYs, error) {
	history, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var points plotter.XYs
	for line := range bytes.Lines(history) {
		var report struct {
			Round    float64
			Accuracy *float64
		}
		if err := json.Unmarshal(line, &report); err != nil {
			return nil, err
		}
		if report.Accuracy != nil {
			points = append(points, plotter.XY{X: report.Round, Y: 100 * *report.Accuracy})
		}
	}
	if len(points) < 2 {
		return nil, errors.New("fewer than two rounds were evaluated")
	}
	return points, nil
}
