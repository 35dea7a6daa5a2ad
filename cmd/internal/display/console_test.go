package display

import (
	"fmt"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/fl"
)

var (
	trained = fl.Report{
		Round: 9, Status: fl.RoundOK, Seconds: 2, Phases: fl.PhaseSeconds{Unmask: 0.02}, Accuracy: new(0.9468), Loss: new(0.25),
		SumReport: fl.SumReport{
			Sampled: 5, Clients: 4, Limited: 1, Skipped: 2, UploadBytes: 4_400_000, MaskSeconds: 0.0042,
			Committee: &fl.CommitteeReport{Size: 5, Bytes: 75_000},
		},
		Evaluation: &fl.SumReport{Clients: 5, NumExamples: 12345},
	}
	failed = fl.Report{Round: 10, Status: fl.RoundFailed, SumReport: fl.SumReport{Error: "too few survivors"}}
)

func TestPlainLines(t *testing.T) {
	var out strings.Builder
	c := NewConsole(&out, nil)
	c.Start(8, 10)
	c.Round(trained)
	c.Round(failed)
	c.Stop()
	c.Summary(fl.Status{Rounds: 10, ModelBytes: 1_000_000, History: []fl.Report{trained, failed}, Totals: fl.Totals{Rounds: 10, Failed: 1, Skipped: 2, Seconds: 125}})
	const want = `
round  9/10  4 of 5 clients  2 s  accuracy 94.7%  loss 0.25  1 limited  2 tensors skipped
round 10/10  failed: too few survivors

Rounds       10 of 10 in 2 min 5 s, of which 1 failed
Accuracy     94.7% (loss 0.25) on 12,345 examples of 5 clients, in round 9
Skipped      2 tensor updates, for which a sum had no mean. The history names them.
Privacy      secure aggregation: the server saw only sums. In round 9 that cost
             each client     4.2 ms to mask, and an upload of 1.1 MB, 1.10 times the plain model
             each decryptor  15 kB of traffic
             the server      20 ms to unmask, 1.0% of the round
`
	if out.String() != want {
		t.Errorf("got\n%s", &out)
	}
}

func TestToyModelGetsNoRatio(t *testing.T) {
	if got := besideModel(17_000, 648); got != "mostly a fixed cost, since the model has only 648 B" {
		t.Error(got)
	}
}

// screen returns what a terminal shows, where \r goes back to the start of the line
// and ESC [2K erases it.
func screen(output string) string {
	var lines []string
	for line := range strings.SplitSeq(output, "\n") {
		erased := strings.Split(line, "\x1b[2K")
		line = strings.ReplaceAll(erased[len(erased)-1], "\x1b[0K", "")
		var shown []rune
		for part := range strings.SplitSeq(line, "\r") {
			over := []rune(part)
			shown = append(over, shown[min(len(over), len(shown)):]...)
		}
		lines = append(lines, strings.TrimSpace(string(shown)))
	}
	return strings.Join(lines, "\n")
}

func TestTheBarStaysBelowLogsAndLeavesNoTrace(t *testing.T) {
	var out strings.Builder
	c := NewConsole(&out, &out)
	c.terminal = true
	c.Start(8, 12)
	c.Round(trained)
	fmt.Fprintln(c, "a log")
	c.Round(failed)
	const above = "\na log\nround 10/12  failed: too few survivors\n"
	bar, ok := strings.CutPrefix(screen(out.String()), above)
	if !ok || !strings.Contains(bar, "10/12") || !strings.Contains(bar, "accuracy 94.7%") {
		t.Errorf("got %q", screen(out.String()))
	}
	if c.Stop(); screen(out.String()) != above {
		t.Errorf("got %q", screen(out.String()))
	}
}
