package bench

import (
	"context"
	"encoding/json"
	"errors"
	"math"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/cpu"
)

func made(t testing.TB, length, clients int) Updates {
	u, err := MakeUpdates(length, clients)
	if err != nil {
		t.Fatal(err)
	}
	return u
}

func TestRun(t *testing.T) {
	threads, level := runtime.GOMAXPROCS(0), cpu.Active()
	r, err := Run(t.Context(), made(t, 1000, 10), Config{Bits: 24, Decryptors: 3, Dropout: 0.3})
	if err != nil {
		t.Fatal(err)
	}
	if !r.Exact || r.MaxError == 0 || r.MaxError > 1e-7 || r.Survivors != 7 || r.Threshold != 2 {
		t.Errorf("report %+v", r)
	}
	if runtime.GOMAXPROCS(0) != threads || cpu.Active() != level {
		t.Error("the threads or the kernel level were not restored")
	}

	var fields map[string]any
	if text, err := json.Marshal(r); err != nil || json.Unmarshal(text, &fields) != nil {
		t.Fatalf("%s, %v", text, err)
	}
	for name := range strings.FieldsSeq(`client_ms client_mean_ms client_portable_ms aes_pass_ms model_hash_ms upload_bytes
		decryptor_ms decryptor_bytes server_ms`) {
		if x, _ := fields[name].(float64); x <= 0 {
			t.Errorf("%s is %v", name, fields[name])
		}
	}
	if fields["kernel"] != level.String() || fields["exact"] != true {
		t.Errorf("kernel %v, exact %v", fields["kernel"], fields["exact"])
	}
}

func TestCompactRoundsAreHeldToTheirRounding(t *testing.T) {
	f, err := newFederation(t.Context(), made(t, 20_000, 10), Config{Bits: 32, Decryptors: 3, Compact: true})
	if err != nil {
		t.Fatal(err)
	}
	o, err := f.round(t.Context())
	if err != nil || !o.exact || o.off.rms < 0.01*o.off.change || o.uploadBytes > 2*20_000 {
		t.Fatalf("%+v, %v", o, err)
	}
	if o.off.rms *= 2; f.judgeRotated(o.result, o.off) {
		t.Error("twice the rounding noise passes")
	}
}

// The file is real output. Other programs read these names.
func TestVersion1(t *testing.T) {
	want, err := os.ReadFile("testdata/v1.json")
	var r Report
	if err != nil || json.Unmarshal(want, &r) != nil {
		t.Fatalf("%s, %v", want, err)
	}
	if got, _ := json.MarshalIndent(r, "", "  "); string(got) != strings.TrimSpace(strings.ReplaceAll(string(want), "\r", "")) {
		t.Errorf("got %s", got)
	}
}

func TestOneWrongRoundShows(t *testing.T) {
	f, err := newFederation(t.Context(), made(t, 10, 2), Config{Bits: 32, Decryptors: 1})
	if err != nil {
		t.Fatal(err)
	}
	right, err := f.round(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	wrong, r := right, Report{Exact: true}
	wrong.exact = false
	r.add(wrong)
	r.add(right)
	var text strings.Builder
	if err := r.WriteText(&text); err != nil || !right.exact || r.Exact || !strings.Contains(text.String(), "WRONG") {
		t.Errorf("%v\n%s", err, &text)
	}
}

func TestRefusals(t *testing.T) {
	for want, change := range map[string]func(*Config){
		"33 bits":        func(c *Config) { c.Bits = 33 },
		"4 bits":         func(c *Config) { c.Bits = 4 },
		"0 decryptors":   func(c *Config) { c.Decryptors = 0 },
		"threshold":      func(c *Config) { c.Threshold = 2 },
		"dropout is 1":   func(c *Config) { c.Dropout = 1 },
		"dropout is NaN": func(c *Config) { c.Dropout = math.NaN() },
	} {
		c := Config{Bits: 32, Decryptors: 5}
		change(&c)
		if _, err := Run(t.Context(), made(t, 10, 20), c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestCancel(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, made(t, 10, 3), Config{Bits: 32, Decryptors: 1}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

// BenchmarkClient and BenchmarkRound are for profiles.

func BenchmarkClient(b *testing.B) {
	b.Run("base", func(b *testing.B) { benchmarkClient(b, 817_872, false) })
	b.Run("compact", func(b *testing.B) { benchmarkClient(b, 817_872, true) })
	b.Run("longer", func(b *testing.B) { benchmarkClient(b, 8_178_720, false) })
}

func benchmarkClient(b *testing.B, length int, compact bool) {
	f, err := newFederation(b.Context(), made(b, length, 100), Config{Bits: 32, Decryptors: 5, Compact: compact})
	if err != nil {
		b.Fatal(err)
	}
	server, err := f.rules.begin(f.attempt)
	if err != nil {
		b.Fatal(err)
	}
	hash := modelHash(f.attempt)
	b.ReportAllocs()
	for b.Loop() {
		if _, err := f.send(0, server.Offer(), hash); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkRound(b *testing.B) {
	f, err := newFederation(b.Context(), made(b, 817_872, 100), Config{Bits: 32, Decryptors: 5})
	if err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		if _, err := f.round(b.Context()); err != nil {
			b.Fatal(err)
		}
	}
}
