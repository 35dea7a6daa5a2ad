package display

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
)

// A Console is safe for concurrent use.
type Console struct {
	out, logs io.Writer
	terminal  bool // a line can be drawn again
	ansi      bool

	mu     sync.Mutex
	rounds int
	score  string                   // the latest
	budget bool                     // the run has one
	bar    *progressbar.ProgressBar // nil unless one is on the screen
}

// A Relay leads to a screen or a file that another part of the program writes to.
type Relay struct {
	io.Writer
	Redraws bool // it is a terminal or a notebook
	HasLogs bool // they show there too
}

// NewConsole returns a console that prints to out, and passes logs on to logs.
func NewConsole(out, logs io.Writer) *Console {
	c := &Console{out: out, logs: logs}
	switch out := out.(type) {
	case *os.File:
		c.terminal, c.ansi = term.IsTerminal(int(out.Fd())) && os.Getenv("TERM") != "dumb", runtime.GOOS != "windows"
	case Relay:
		c.terminal = out.Redraws
	}
	return c
}

// Field prints one labelled fact.
func (c *Console) Field(label, format string, args ...any) {
	c.print(c.out, fmt.Sprintf("%-12s %s\n", label, fmt.Sprintf(format, args...)))
}

// Charter prints a charter's fingerprint, and what it guarantees.
func (c *Console) Charter(study *charter.Charter) {
	c.Field("Charter", "%s", study.Digest())
	c.Paragraph("Guarantee", study.Guarantee())
}

// Paragraph is Field for a text that may take several lines.
func (c *Console) Paragraph(label, text string) {
	const width = 96
	line := ""
	for word := range strings.FieldsSeq(text) {
		if len(line)+len(word) > width {
			c.Field(label, "%s", strings.TrimSpace(line))
			label, line = "", ""
		}
		line += word + " "
	}
	c.Field(label, "%s", strings.TrimSpace(line))
}

// print ignores errors, as do the other methods: a run does not depend on being watched.
func (c *Console) print(w io.Writer, text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bar != nil {
		_ = c.bar.Clear()
		defer c.bar.RenderBlank() //nolint:errcheck // see above
	}
	_, _ = io.WriteString(w, text)
}

// Start begins to show progress, with done rounds already behind.
func (c *Console) Start(done, rounds int) {
	c.print(c.out, "\n")
	c.mu.Lock()
	defer c.mu.Unlock()
	c.rounds = rounds
	if c.terminal && done < rounds {
		c.bar = progressbar.NewOptions(rounds, progressbar.OptionSetWriter(c.out), progressbar.OptionSetWidth(20),
			progressbar.OptionShowCount(), progressbar.OptionShowDescriptionAtLineEnd(), progressbar.OptionClearOnFinish(),
			progressbar.OptionUseANSICodes(c.ansi)) // which also clears the ^C after the bar
		_ = c.bar.Set(done)
		_ = c.bar.RenderBlank()
	}
}

// Round shows one finished round. The bar stands in for those that went well.
func (c *Console) Round(r fl.Report) {
	c.mu.Lock()
	rounds, bar := c.rounds, c.bar
	if bar != nil {
		c.score = cmp.Or(score(r), c.score)
		bar.Describe(join([]string{c.score, spent(r)}, "  "))
		_ = bar.Set(r.Round)
	}
	c.mu.Unlock()
	if bar == nil || r.Status != fl.RoundOK || groupsOutcome(r) != "" {
		c.print(c.out, fmt.Sprintf("round %*d/%d  %s\n", len(fmt.Sprint(rounds)), r.Round, rounds, outcome(r)))
	}
}

func outcome(r fl.Report) string {
	if r.Status != fl.RoundOK {
		return join([]string{"failed: " + r.Error, groupsOutcome(r), spent(r)}, "  ")
	}
	parts := []string{fmt.Sprintf("%d of %d clients", r.Clients, r.Sampled), Seconds(r.Seconds), score(r)}
	if r.Evaluation != nil && r.Evaluation.Error != "" {
		parts[2] = "no evaluation: " + r.Evaluation.Error
	}
	if r.Best {
		parts = append(parts, "best")
	}
	if r.Late+r.Busy > 0 {
		parts = append(parts, fmt.Sprintf("%d too slow", r.Late+r.Busy))
	}
	if r.Limited > 0 {
		parts = append(parts, fmt.Sprintf("%d limited", r.Limited))
	}
	if r.Skipped > 0 {
		parts = append(parts, Plural(r.Skipped, "tensor")+" skipped")
	}
	return join(append(parts, groupsOutcome(r), spent(r)), "  ")
}

func spent(r fl.Report) string {
	if r.Epsilon == nil {
		return ""
	}
	return "epsilon " + Epsilon(*r.Epsilon)
}

func score(r fl.Report) string {
	var parts []string
	if r.Accuracy != nil {
		parts = append(parts, "accuracy "+Metric("accuracy", *r.Accuracy))
	}
	if r.Loss != nil {
		parts = append(parts, fmt.Sprintf("loss %.4g", *r.Loss))
	}
	return join(parts, "  ")
}

// Stop takes the bar off the screen.
func (c *Console) Stop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.bar != nil {
		_ = c.bar.Clear()
		c.bar = nil
	} else {
		fmt.Fprintln(c.out)
	}
}

func join(parts []string, separator string) string {
	return strings.Join(slices.DeleteFunc(parts, func(part string) bool { return part == "" }), separator)
}
