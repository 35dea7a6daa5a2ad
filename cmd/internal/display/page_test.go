package display

import (
	"html"
	"math"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
)

var markup = regexp.MustCompile(`(?s)<style>.*?</style>|<script>.*?</script>|<[^>]*>`)

// words returns what a reader sees of a page, with single spaces between its pieces.
func words(page string) string {
	return strings.Join(strings.Fields(html.UnescapeString(markup.ReplaceAllString(page, " "))), " ")
}

func TestPageShowsTheRun(t *testing.T) {
	holds(t, words(get(t, midRun(t), "/")),
		"Round 30 of 40 Evaluating 8.3 s so far · about 4 s left",
		"accuracy 93.6% evaluate, round 28", "loss 0.2202 evaluate, round 28",
		"clients 40 and 5 decryptors", "client-39",
		"committee 4 of 5 needs 3, 1 to spare", "decryptor-3 (no answer)",
		"dropouts 67 19.3% of 348 asked", "28 fit client-05, client-08, client-22 declined: it sits this round out",
		"upload per client 124 kB 1.62× the plain model",
		"fit 187 ms 5.42 s 27.3 MB down, 35 MB up", "unmask 6 ms 174 ms 1.92 MB with decryptors",
		"evaluate 93 ms 2.68 s 64.2 MB both ways", "0 of 281 uploads limited",
	)
}

func TestPageShowsTrouble(t *testing.T) {
	last := func(s *fl.Status) *fl.Report { return &s.History[len(s.History)-1] }
	for want, change := range map[string]func(*fl.Status){
		"no secure aggregation: the server sees each update": func(s *fl.Status) { s.Aggregation = "none" },
		"the disk is full":                   func(s *fl.Status) { s.Phase, s.Error = fl.PhaseFailed, "the disk is full" },
		"3 of 5 needs 3, none to spare":      func(s *fl.Status) { s.Committee[0].Connected = false },
		"too few: needs 5":                   func(s *fl.Status) { s.Threshold = 5 },
		"and 9,960 more":                     func(s *fl.Status) { s.Clients = 10_000 },
		"29 fit 988 more clients dropped":    func(s *fl.Status) { last(s).Sampled, last(s).Dropouts = 1001, make([]fl.Dropout, 1) },
		"29 fit too few survived":            func(s *fl.Status) { last(s).Status, last(s).Error = fl.RoundFailed, "too few survived" },
		"auditor gave a wrong answer":        func(s *fl.Status) { last(s).Committee.Corrected = []string{"auditor"} },
		"too small for the slots of fc.bias": func(s *fl.Status) { last(s).Coarse = []string{"fc.bias"} },
		"sum outgrew the range of fc.weight": func(s *fl.Status) { last(s).Wrapped = []string{"fc.weight"} },
		"noise drowned fc.weight":            func(s *fl.Status) { last(s).Drowned = []string{"fc.weight"} },
		"changed the frozen fc.weight":       func(s *fl.Status) { last(s).Thawed = []string{"fc.weight"} },
		"3 tensor updates skipped":           func(s *fl.Status) { s.Totals.Skipped = 3 },
		"added 10 · limited 2":               func(s *fl.Status) { last(s).Limited = 2 },
		"perplexity 12.5 fit, round 29":      func(s *fl.Status) { last(s).Metrics["perplexity"] = 12.5 },
		"20 rounds to go Waiting for nodes":  func(s *fl.Status) { *s = fl.Status{Rounds: 20, Phase: fl.PhaseWait} },
	} {
		s := midRun(t)
		change(&s)
		holds(t, words(get(t, s, "/")), want)
	}
}

func TestCurveFollowsItsAxes(t *testing.T) {
	v := view{}
	for i, loss := range []float64{2, 1.5, 0} {
		v.History = append(v.History, fl.Report{Round: 1 + 2*i, SumReport: fl.SumReport{Metrics: fl.Metrics{"loss": loss}}})
	}
	c := v.curve("loss")
	if got, want := c.Shapes[0].Path, "M10.00 0.00L50.00 25.00L90.00 100.00"; got != want {
		t.Errorf("got path %s, want %s", got, want)
	}
	if c.X[2] != (tick{50, "3"}) || c.Y[3] != (tick{25, "1.5"}) {
		t.Errorf("got ticks %v and %v, want some through the middle point", c.X, c.Y)
	}
}

func TestAnyMetricsCanBeDrawn(t *testing.T) {
	values := []float64{0, 1, 1 + 1e-15, -7, 5e-324, 1e-299, -1e299, math.MaxFloat64}
	for _, a := range values {
		for _, b := range values {
			var s fl.Status
			for i, x := range []float64{a, b} {
				s.History = append(s.History, fl.Report{Round: i + 1, SumReport: fl.SumReport{Metrics: fl.Metrics{"loss": x, "accuracy": x}}})
			}
			for _, c := range (view{Status: s}).Curves() {
				for _, shape := range c.Shapes {
					for _, d := range shape.Dots {
						if inside := d.Y > -1 && d.Y < 101; !inside || len(c.Y) < 2 || len(c.Y) > 8 {
							t.Errorf("%s of %v and %v: a dot at %v among ticks %v", c.Title, a, b, d, c.Y)
						}
					}
				}
			}
		}
	}
}

func TestReportIsThePageInOneFile(t *testing.T) {
	s, path := midRun(t), filepath.Join(t.TempDir(), "report.html")
	must(t, WriteReport(path, s))
	report, body := string(read(t, path)), regexp.MustCompile(`(?s)<main>.*</main>`)
	if got := body.FindString(report); got == "" || got != body.FindString(get(t, s, "/")) {
		t.Error("the report and the page differ")
	}
	if found := regexp.MustCompile(`<script|src=|href="[^d]|url\(|@import`).FindString(report); found != "" {
		t.Errorf("the report runs or loads something: %s", found)
	}
}
