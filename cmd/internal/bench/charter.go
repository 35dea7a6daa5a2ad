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
	reports, err := takeTurns(ctx, 2, 25, budget, append(federations, bound)...)
	if err != nil {
		return CharterCosts{}, err
	}
	if slices.ContainsFunc(reports, func(r Report) bool { return !r.Exact }) {
		return CharterCosts{}, ErrWrongSum
	}
	return judgeCharter(reports), nil
}

// judgeCharter takes reports in the order of charterReports.
func judgeCharter(reports []Report) (t CharterCosts) {
	t.Reports = map[string]Report{}
	for i, name := range charterReports {
		t.Reports[name] = reports[i]
	}
	with := t.Reports["chartered"]
	for _, against := range []struct{ report, words string }{{"same_threshold", "the same"}, {"default_threshold", "its default"}} {
		without, name := t.Reports[against.report], " with a charter / without, at "+against.words+" threshold"
		t.Targets.Targets = append(t.Targets.Targets,
			Target{Name: "client" + name, Ratio: ratio(with.ClientMean, without.ClientMean), AtMost: 1.15},
			Target{Name: "server" + name, Ratio: ratio(with.Server, without.Server), AtMost: 1.15},
			Target{Name: "upload" + name, Ratio: ratio(with.UploadBytes, without.UploadBytes), AtMost: 1.01},
		)
	}
	t.mark()
	return t
}

// WriteText writes the costs and the targets as Markdown tables.
func (t CharterCosts) WriteText(w io.Writer) error {
	var text strings.Builder
	r := t.Reports["chartered"]
	fmt.Fprintf(&text, "%d values of %d bits, %d of %d clients\n%s kernels, one thread, best CPU times of %d rounds each; every sum was exact\n\n",
		r.Length, r.Bits, r.Survivors, r.Clients, r.Kernel, r.Rounds)
	text.WriteString("| Round | Client ms | Server ms | Upload bytes | Decryptor ms | Decryptor bytes |\n| --- | --- | --- | --- | --- | --- |\n")
	for _, name := range charterReports {
		r, kind := t.Reports[name], "no charter"
		if name == "chartered" {
			kind = "charter"
		}
		fmt.Fprintf(&text, "| %s, %d of %d | %.2f | %.1f | %d | %.2f | %d |\n",
			kind, r.Threshold, r.Decryptors, r.ClientMean, r.Server, r.UploadBytes, r.Decryptor, r.DecryptorBytes)
	}
	if _, err := io.WriteString(w, text.String()); err != nil {
		return err
	}
	return t.writeTargets(w, 4)
}
