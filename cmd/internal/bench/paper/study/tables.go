package study

import (
	"fmt"
	"io"
	"math"
	"strconv"
	"strings"
	"text/tabwriter"
)

// WriteText writes the claims and every experiment as Markdown tables.
func (r Results) WriteText(w io.Writer) error {
	t := tabwriter.NewWriter(w, 0, 0, 1, ' ', 0)
	fmt.Fprintf(t, "# The NFSA paper, measured again\n\n%s\nThe others are CPU times on one thread of this machine, with %s kernels.\n", r.Credit, r.Kernel)
	writeHead(t, "The paper's gains", "Gain", string(published), string(reference), string(kernels))
	for _, c := range r.Claims {
		cells := []string{c.Name}
		for _, source := range all {
			cells = append(cells, cell(c.Gains, source))
		}
		writeRow(t, cells)
	}
	for _, sweeps := range []bool{false, true} {
		for _, e := range r.Experiments {
			if e.Sweep == sweeps {
				e.writeTable(t)
			}
		}
	}
	return t.Flush()
}

func (e Experiment) writeTable(w io.Writer) {
	head := []string{e.X, "scheme", "source"}
	for _, metric := range e.Metrics {
		head = append(head, label(metric))
	}
	writeHead(w, e.Title, head...)
	for _, p := range e.Points {
		cells := []string{strconv.Itoa(p.X), p.Scheme, string(p.Source)}
		for _, metric := range e.Metrics {
			cells = append(cells, cell(p.Values, metric))
		}
		writeRow(w, cells)
	}
}

func writeHead(w io.Writer, title string, columns ...string) {
	fmt.Fprintf(w, "\n## %s\n\n", title)
	writeRow(w, columns)
	writeRow(w, strings.Fields(strings.Repeat("--- ", len(columns))))
}

func writeRow(w io.Writer, cells []string) { fmt.Fprintf(w, "| %s\t|\n", strings.Join(cells, "\t| ")) }

var label = strings.NewReplacer("_mib", " MiB", "_", " ").Replace

func cell[K comparable](values map[K]float64, key K) string {
	if x, ok := values[key]; ok {
		return number(x)
	}
	return ""
}

// number writes x to three significant digits, or to the unit if that is finer.
func number(x float64) string {
	if math.Abs(x) >= 100 {
		return strconv.FormatFloat(x, 'f', 0, 64)
	}
	return strconv.FormatFloat(x, 'g', 3, 64)
}
