//go:build linux

package main

import (
	"io"
	"os"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func TestMain(m *testing.M) {
	beClientsIfAsked()
	os.Exit(m.Run())
}

func TestTinyLoads(t *testing.T) {
	server, err := buildServer(t.Context(), t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	b := bench{server: server, out: t.Output()}
	if err := b.checkCohorts(t.Context(), load{clients: 10, values: 1000, rounds: 1, dropPercent: 30}, 40, 2); err != nil {
		t.Error(err)
	}
	if o, err := b.run(t.Context(), load{clients: 10, values: 1000, rounds: 1, dropPercent: 30, chartered: true}); err != nil || o.rounds[0].Clients != 7 {
		t.Errorf("under a charter, got %+v and error %v, want 7 survivors", o.rounds, err)
	}
	// No upload is as small as a model of this size.
	err = b.checkModel(t.Context(), load{clients: 3, values: 1000, rounds: 2, apart: true, half: true})
	if err == nil || !strings.Contains(err.Error(), "an upload over the model is") {
		t.Errorf("got %v, want a missed bound", err)
	}
	o, err := b.run(t.Context(), load{clients: 3, values: 1000, rounds: 3, sampled: true})
	if err != nil || len(o.samples) != 3 || o.samples[2].goroutines < 3+decryptors {
		t.Errorf("got samples %v and error %v, want 3 samples with a goroutine for each node", o.samples, err)
	}
}

func TestLeaksAreNotFlat(t *testing.T) {
	for name, c := range map[string]struct {
		at   func(round float64) sample
		flat bool
	}{
		"bursts":                   {func(r float64) sample { return sample{3e6 + 1e6*float64(int(r)%2), 36} }, true},
		"2 kB a round":             {func(r float64) sample { return sample{3e6 + 2e3*r, 36} }, false},
		"a goroutine in 40 rounds": {func(r float64) sample { return sample{3e6, 36 + r/40} }, false},
	} {
		var samples []sample
		for round := range 500 {
			samples = append(samples, c.at(float64(round)))
		}
		if err := (bench{out: io.Discard}).checkFlat(samples, 1.1); (err == nil) != c.flat {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestSumThatIsOffByOneIsRefused(t *testing.T) {
	sum := float32(value(0, 1, 0) + 2*value(1, 1, 0))
	for _, off := range []float32{-1, 0, 1} {
		if _, err := checkMean(tensor.New("w", nil, []float32{(sum + off) / 3}), 1, []int{0, 1}); (err == nil) != (off == 0) {
			t.Errorf("off by %v: got %v", off, err)
		}
	}
}
