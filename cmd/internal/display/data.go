package display

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"

	"github.com/nfsa-fl/nfsa/datasets"
)

// A DataReport is what `fl-server datasets inspect` shows. Its JSON is documented
// in docs/guide/data.md.
type DataReport struct {
	Format  string       `json:"format"`
	Kind    string       `json:"kind"`
	Shape   []int        `json:"shape,omitempty"`
	Classes int          `json:"classes"`
	Train   int          `json:"train"`
	Test    int          `json:"test"`
	Labels  []int        `json:"labels"` // training samples in each class
	Skew    float64      `json:"skew"`   // the clients' mean, weighted by training samples
	Notes   []string     `json:"notes"`
	Clients []DataClient `json:"clients"`

	schema datasets.Schema
}

// A DataClient describes one shard.
type DataClient struct {
	Shard   int    `json:"shard"`
	Name    string `json:"name"`
	Train   int    `json:"train"`
	Test    int    `json:"test"`
	Classes int    `json:"classes"` // that its training samples have
	// Skew is the total variation distance between the client's training labels
	// and everyone's: the share of its samples that would have to change class.
	Skew float64 `json:"skew"`

	commonest int
	share     float64 // of the commonest label
}

// DescribeData measures d. The label of a character is the character itself.
func DescribeData(d *datasets.Dataset) DataReport {
	s := d.Schema
	r := DataReport{
		Format: d.Format, Kind: s.Kind.String(), Classes: s.Classes,
		Labels: make([]int, s.Classes), Notes: append([]string{}, d.Notes...), schema: s,
	}
	if s.Kind == datasets.Images {
		r.Shape = []int{s.Channels, s.Height, s.Width}
	}
	for _, shard := range d.Shards {
		countLabels(r.Labels, shard.Train)
		r.Train += shard.Train.Len()
		r.Test += shard.Test.Len()
	}
	counts := make([]int, s.Classes)
	for k, shard := range d.Shards {
		c := DataClient{Shard: k, Name: shard.Name, Train: shard.Train.Len(), Test: shard.Test.Len()}
		clear(counts)
		countLabels(counts, shard.Train)
		for label, n := range counts {
			share := float64(n) / float64(c.Train)
			c.Skew += math.Abs(share-float64(r.Labels[label])/float64(r.Train)) / 2
			c.Classes += min(n, 1)
			if share > c.share {
				c.commonest, c.share = label, share
			}
		}
		r.Skew += c.Skew * float64(c.Train) / float64(r.Train)
		r.Clients = append(r.Clients, c)
	}
	return r
}

func countLabels(counts []int, s datasets.Samples) {
	for _, label := range s.Labels {
		counts[label]++
	}
	for _, run := range s.Text {
		for _, next := range run[1:] {
			counts[next]++
		}
	}
}

// Write prints a summary, and a table of at most rows clients.
func (r DataReport) Write(w io.Writer, rows int) error {
	unit := "images"
	if r.schema.Kind == datasets.Text {
		unit = "characters to predict"
	}
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "format\t%s\n", r.Format)
	fmt.Fprintf(table, "data\t%s\n", r.schema)
	fmt.Fprintf(table, "clients\t%d\n", len(r.Clients))
	fmt.Fprintf(table, "train\t%d %s; a client has %s\n", r.Train, unit, r.spread(func(c DataClient) int { return c.Train }))
	fmt.Fprintf(table, "test\t%d %s; a client has %s\n", r.Test, unit, r.spread(func(c DataClient) int { return c.Test }))
	fmt.Fprintf(table, "classes\ta client has %s\n", r.spread(func(c DataClient) int { return c.Classes }))
	fmt.Fprintf(table, "label skew\t%.2f (0: every client has the same mix of labels; near 1: no two share a label)\n", r.Skew)
	for _, note := range r.Notes {
		fmt.Fprintf(table, "note\t%s\n", note)
	}

	fmt.Fprint(table, "\nshard\tclient\ttrain\ttest\tclasses\tskew\tcommonest label\n")
	for _, c := range r.Clients[:min(rows, len(r.Clients))] {
		fmt.Fprintf(table, "%d\t%s\t%d\t%d\t%d\t%.2f\t%s (%.0f%%)\n",
			c.Shard, printable(c.Name), c.Train, c.Test, c.Classes, c.Skew, r.label(c.commonest), 100*c.share)
	}
	if more := len(r.Clients) - rows; more > 0 {
		fmt.Fprintf(table, "and %d more: --all lists them\n", more)
	}
	_ = table.Flush() // a Builder does not fail
	_, err := io.WriteString(w, text.String())
	return err
}

func (r DataReport) spread(of func(DataClient) int) string {
	sorted := slices.SortedFunc(slices.Values(r.Clients), func(a, b DataClient) int { return cmp.Compare(of(a), of(b)) })
	least, median, most := of(sorted[0]), of(sorted[len(sorted)/2]), of(sorted[len(sorted)-1])
	if least == most {
		return strconv.Itoa(least)
	}
	return fmt.Sprintf("%d to %d, median %d", least, most, median)
}

func (r DataReport) label(class int) string {
	if r.schema.Kind == datasets.Text {
		return strconv.QuoteRune(rune(datasets.Vocabulary[class]))
	}
	return strconv.Itoa(class)
}

// WriteSites prints which shard of d went to which folder.
func WriteSites(w io.Writer, d *datasets.Dataset, folders []string) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, note := range d.Notes {
		fmt.Fprintf(table, "note: %s\n", note)
	}
	fmt.Fprint(table, "folder\tclient\ttrain\ttest\n")
	for k, shard := range d.Shards {
		fmt.Fprintf(table, "%s\t%s\t%d\t%d\n", folders[k], printable(shard.Name), shard.Train.Len(), shard.Test.Len())
	}
	fmt.Fprintf(table, "\nCopy a folder to each site, and run there: fl-client train --server URL --data FOLDER\n")
	return table.Flush()
}

// printable quotes a name from a file if it could disturb a terminal.
func printable(name string) string {
	if quoted := strconv.Quote(name); quoted[1:len(quoted)-1] != name {
		return quoted
	}
	return name
}
