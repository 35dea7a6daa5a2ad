package study

import (
	"context"
	"encoding/json"
	"errors"
	"image/png"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/plain"
)

var tiny = Plan{
	reference: plain.Arithmetic{Degree: 8, ModulusBits: 180},
	secret:    8, secrets: []int{8, 16}, holders: 3, holderCounts: []int{3, 4},
	input: 20, inputs: []int{20}, deltaBits: []int{10, 16}, packings: []int{1, 2, 4},
	users: 3, model: 20, models: []int{20}, committees: []int{4}, keyParts: []int{2},
}

func TestTinyStudy(t *testing.T) {
	r, err := Run(t.Context(), tiny, func(string) {})
	if err != nil {
		t.Fatal(err)
	}
	for _, e := range r.Experiments {
		for _, metric := range e.Metrics {
			if len(e.Points) < 2 || e.Points[0].Values[metric] == 0 {
				t.Errorf("%s lacks %s: %v", e.Name, metric, e.Points)
			}
		}
	}
	for _, c := range r.Claims {
		if len(c.Gains) != 2 || !(c.Gains[reference] > 0 && c.Gains[kernels] > 0) {
			t.Errorf("%+v: want the two sources that were measured", c)
		}
	}

	r.Experiments = r.Experiments[:3] // drawing is slow under the race detector
	r.Experiments[1].Sweep = false
	dir := filepath.Join(t.TempDir(), "new")
	if err := errors.Join(Prepare(dir), r.Save(dir)); err != nil {
		t.Fatal(err)
	}
	read := func(name string) string {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil {
			t.Fatal(err)
		}
		return string(data)
	}
	if _, err := png.DecodeConfig(strings.NewReader(read("sharing-holders-64.png"))); err != nil {
		t.Error(err)
	}
	var saved Results
	if err := json.Unmarshal([]byte(read("paper.json")), &saved); err != nil || saved.Experiments[0].Points[0].Values["user_mib"] != mib(3*(64+28)) {
		t.Errorf("%+v, %v", saved, err)
	}
	if text := read("paper.md"); !strings.Contains(text, "Yufei Zhou") || !strings.Contains(text, "| holder MiB") {
		t.Error(text)
	}
	if err := Prepare(dir); err == nil {
		t.Error("the results could be overwritten")
	}
}

// The gains that the paper states in words follow from the figures that were copied from its tables.
func TestFullPlanShowsEveryPrintedFigure(t *testing.T) {
	l := newLedger(Full)
	shown := map[trial]bool{}
	for _, e := range Full.experiments() {
		for _, row := range e.rows {
			if printed[row.trial] != nil && row.sources[0] == published {
				shown[row.trial] = true
			}
		}
	}
	if len(shown) != len(printed) {
		t.Errorf("%d of %d printed rows are shown", len(shown), len(printed))
	}
	stated := map[string]float64{
		"holder traffic, Shamir / TLSS": 1 / 0.43, "masking time, OPA / NFSA-2": 1.94, "masking time, OPA / NFSA-4": 3.72,
		"masked bytes, OPA / NFSA-4": 1.40, "decryptor time, OPA / NFSA-2": 1 / 0.83, "decryptor traffic, OPA / NFSA-2": 100,
		"server time, OPA / NFSA-2": 2, "server traffic, OPA / NFSA-2": 1 / 0.75,
	}
	for _, c := range l.claims() {
		if math.Abs(c.Gains[published]/stated[c.Name]-1) < 0.02 {
			delete(stated, c.Name)
		}
	}
	if len(stated) > 0 {
		t.Errorf("the tables do not give %v", stated)
	}
}

// The file is real output, cut down to one claim and one point.
func TestVersion1(t *testing.T) {
	want, err := os.ReadFile("testdata/v1.json")
	var r Results
	if err != nil || json.Unmarshal(want, &r) != nil {
		t.Fatalf("%s, %v", want, err)
	}
	if got, _ := json.Marshal(r); string(got) != strings.TrimSpace(string(want)) {
		t.Errorf("got %s", got)
	}
}

// faulty has masks that lose the first value of a sum.
type faulty struct{ paper.Arithmetic }
type faultyMask struct{ paper.Mask }
type faultyTotal struct{ paper.Total }

func (f faulty) Mask(c paper.MaskConfig) (paper.Mask, error) {
	m, err := f.Arithmetic.Mask(c)
	return faultyMask{m}, err
}

func (f faultyMask) Total() paper.Total { return faultyTotal{f.Mask.Total()} }

func (f faultyTotal) Unmask(key paper.Vector, round uint64) ([]int32, error) {
	sum, err := f.Total.Unmask(key, round)
	sum[0] = 0
	return sum, err
}

func TestAWrongSumEndsTheStudy(t *testing.T) {
	for _, each := range []trial{masking(usual(5, 2)), round{5, 2, 3}} {
		if _, err := each.measure(t.Context(), faulty{tiny.reference}); !errors.Is(err, errWrong) {
			t.Errorf("%T: got %v", each, err)
		}
	}
}

func TestCancel(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, Full, func(string) {}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
