package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"
)

// CharterCosts are [Targets] for what a charter adds. Their reports are "chartered",
// "same_threshold", which has no charter, and "default_threshold", which has a majority too.
type CharterCosts struct{ Targets }

var charterReports = []string{"default_threshold", "same_threshold", "chartered"}

// RunChartered measures rounds that sum u under a charter, beside rounds without one. A threshold of 0
// is the charter's default. The bounds are meant for 817,872 values and 100 clients.
func RunChartered(ctx context.Context, u Updates, c Config, budget time.Duration) (_ CharterCosts, err error) {
	bound, err := newFederation(ctx, u, c)
	if err != nil {
		return CharterCosts{}, err
	}
	dir, err := os.MkdirTemp("", "nfsa-bench-")
	if err != nil {
		return CharterCosts{}, err
	}
	study, err := bound.adoptCharter(dir)
	defer func() { err = errors.Join(err, study.Close()) }()
	if err != nil {
		return CharterCosts{}, err
	}
	var federations []*federation
	for _, c.Threshold = range []int{0, study.charter.Terms().Committee.Threshold} {
		f, err := newFederation(ctx, u, c)
		if err != nil {
			return CharterCosts{}, err
		}
		federations = append(federations, f)
	}
	// Only in the first round does a site check the seats, and do members agree on their locks' keys.
	federations = append(federations, bound)
	reports, err := takeTurns(ctx, 3, 25, budget, federations...)
	if err != nil {
		return CharterCosts{}, err
	}
	if slices.ContainsFunc(reports, func(r Report) bool { return !r.Exact }) {
		return CharterCosts{}, ErrWrongSum
	}
	return judgeCharter(reports, federations), nil
}

// judgeCharter takes its arguments in the order of charterReports.
func judgeCharter(reports []Report, federations []*federation) (t CharterCosts) {
	t.Reports = map[string]Report{}
	for i, name := range charterReports {
		t.Reports[name] = reports[i]
	}
	for i, threshold := range slices.Backward([]string{"its default", "the same"}) {
		compare := func(what string, most float64, cost func(outcome) float64) Target {
			name := fmt.Sprintf("%s with a charter / without, at %s threshold", what, threshold)
			return Target{Name: name, Ratio: medianRatio(federations[2].outcomes, federations[i].outcomes, cost), AtMost: most}
		}
		t.Targets.Targets = append(t.Targets.Targets,
			compare("client", 1.15, func(o outcome) float64 { return float64(o.client) }),
			compare("server", 1.15, func(o outcome) float64 { return float64(o.server) }),
			compare("upload", 1.01, func(o outcome) float64 { return float64(o.uploadBytes) }),
		)
	}
	t.mark()
	return t
}

// medianRatio compares the rounds of each turn. One lucky round would move a ratio of the best
// times by half of what a charter adds.
func medianRatio(with, without []outcome, cost func(outcome) float64) float64 {
	ratios := make([]float64, len(with))
	for turn := range with {
		ratios[turn] = cost(with[turn]) / cost(without[turn])
	}
	slices.Sort(ratios)
	return ratios[len(ratios)/2]
}

// WriteText writes the costs and the targets as Markdown tables.
func (t CharterCosts) WriteText(w io.Writer) error {
	var text strings.Builder
	r := t.Reports["chartered"]
	verdict := "was exact"
	if r.Compact {
		verdict = "passed its checks"
	}
	fmt.Fprintf(&text, "%s, %d of %d clients\n%s kernels, one thread, best CPU times of %d rounds each; every sum %s\n\n",
		r.values(), r.Survivors, r.Clients, r.Kernel, r.Rounds, verdict)
	text.WriteString("| Round | Client ms | Server ms | Upload bytes | Decryptor ms | Decryptor bytes |\n| --- | --- | --- | --- | --- | --- |\n")
	for _, name := range charterReports {
		r, kind := t.Reports[name], "no charter"
		if name == "chartered" {
			kind = "charter"
		}
		fmt.Fprintf(&text, "| %s, %d of %d | %.2f | %.1f | %d | %.2f | %d |\n",
			kind, r.Threshold, r.Decryptors, r.ClientMean, r.Server, r.UploadBytes, r.Decryptor, r.DecryptorBytes)
	}
	text.WriteString("\nEach ratio is the median over the turns.\n")
	if _, err := io.WriteString(w, text.String()); err != nil {
		return err
	}
	return t.writeTargets(w, 4)
}
