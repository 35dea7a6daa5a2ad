package bench

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestRunChartered(t *testing.T) {
	temporary := t.TempDir()
	t.Setenv("TMPDIR", temporary)
	costs, err := RunChartered(t.Context(), made(t, 1000, 5), Config{Bits: 32, Decryptors: 5, Dropout: 0.2}, 0)
	if err != nil {
		t.Fatal(err)
	}
	usual, same, with := costs.Reports["default_threshold"], costs.Reports["same_threshold"], costs.Reports["chartered"]
	if usual.Threshold != 3 || same.Threshold != 4 || with.Threshold != 4 || with.Survivors != 4 {
		t.Errorf("the reports are %+v", costs.Reports)
	}
	// A prefix, the site's key and its signature.
	if added := with.UploadBytes - same.UploadBytes; added != 3+32+64 || with.DecryptorBytes <= same.DecryptorBytes {
		t.Errorf("a charter adds %d bytes to an upload, and %d to a decryptor's traffic", added, with.DecryptorBytes-same.DecryptorBytes)
	}
	if got := costs.Targets.Targets[2]; got.Ratio != float64(with.UploadBytes)/float64(same.UploadBytes) || !strings.Contains(got.Name, "the same") {
		t.Errorf("the upload's target is %+v", got)
	}
	var text strings.Builder
	if err := costs.WriteText(&text); err != nil || !strings.Contains(text.String(), "| charter, 4 of 5 |") {
		t.Errorf("%v\n%s", err, &text)
	}
	if left, err := os.ReadDir(temporary); err != nil || len(left) > 0 {
		t.Errorf("it left %v behind: %v", left, err)
	}
}

func TestCharteredRoundsReachTheLedgers(t *testing.T) {
	f, study := charteredFederation(t, 10, 3)
	if _, err := f.round(t.Context()); err != nil {
		t.Fatal(err)
	}
	ledgers, _ := filepath.Glob(filepath.Join(study.dir, "*.ledger"))
	for _, path := range ledgers {
		if text, err := os.ReadFile(path); err != nil || !strings.Contains(string(text), " 1 last-round 2") {
			t.Errorf("%v\n%s", err, text)
		}
	}
	if len(ledgers) != 3+5 {
		t.Errorf("the ledgers are %q", ledgers)
	}
}

func charteredFederation(t testing.TB, length, clients int) (*federation, *chartered) {
	f, err := newFederation(t.Context(), made(t, length, clients), Config{Bits: 32, Decryptors: 5})
	if err != nil {
		t.Fatal(err)
	}
	study, err := f.adoptCharter(t.TempDir())
	t.Cleanup(func() { _ = study.Close() })
	if err != nil {
		t.Fatal(err)
	}
	return f, study
}

// BenchmarkCharteredRound is for profiles.
func BenchmarkCharteredRound(b *testing.B) {
	f, _ := charteredFederation(b, 817_872, 100)
	for b.Loop() {
		if _, err := f.round(b.Context()); err != nil {
			b.Fatal(err)
		}
	}
}
