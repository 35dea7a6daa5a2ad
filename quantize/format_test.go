package quantize

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"maps"
	"math"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func sampleModel(a, b, c float64, steps int64) []tensor.Tensor {
	return []tensor.Tensor{
		fill("known", tensor.Float32, a, b), fill("frozen", tensor.Float16, 1), fill("new", tensor.Float64, c),
		tensor.New("steps", nil, []int64{steps}),
	}
}

// The vector was worked out apart from this package, in exact fractions.
func TestVersion1(t *testing.T) {
	var want struct {
		Ranges  Ranges
		Layout  string
		Length  int
		Nonzero map[int]int32
	}
	if err := json.Unmarshal(must(os.ReadFile("testdata/v1.json")), &want); err != nil {
		t.Fatal(err)
	}
	if got := string(must(json.Marshal(want.Ranges))); got != `{"frozen":{"bound":8,"provisional":true},"known":{"bound":2}}` {
		t.Errorf("ranges %s", got)
	}
	l := must(NewLayout(sampleModel(0, 0, 0.75, 5), Config{Limit: 1000, Ranges: want.Ranges}))
	if got := hex.EncodeToString(l.Bytes()); got != want.Layout {
		t.Errorf("layout %s, want %s", got, want.Layout)
	}
	u := Update{Tensors: sampleModel(1, -0.5, 1, 12), Weight: 3, Metrics: map[string]float64{"loss": 0.25, "accuracy": -1.5}}
	vector, nonzero := must(l.Encode([]int32{-1}, u))[1:], map[int]int32{}
	for i, x := range vector {
		if x != 0 {
			nonzero[i] = x
		}
	}
	if len(vector) != want.Length || !maps.Equal(nonzero, want.Nonzero) {
		t.Errorf("%d slots with %v, want %d with %v", len(vector), nonzero, want.Length, want.Nonzero)
	}
}

func TestBadLayoutsAreRefused(t *testing.T) {
	model := sampleModel(0, 0, 0, 0)
	good := must(NewLayout(model, Config{Limit: 1000})).Bytes()
	with := func(at int, b ...byte) []byte { return slices.Concat(good[:at], b, good[at+len(b):]) }
	for want, data := range map[string][]byte{
		"has 0 bytes":      nil,
		"has 44 bytes":     append(slices.Clone(good), 0),
		"version 2":        with(0, 2),
		"integers is 0":    with(1, 0, 0),
		"integers is -":    with(4, 0x80),
		"no room":          with(5, 0),
		"set to 65535":     with(5, 0xff, 0xff),
		"kind 9":           with(headerSize, 9),
		"kind 0":           with(headerSize, 0),
		"bound NaN":        with(headerSize+7, 0xff, 0xff),
		"which takes none": with(headerSize+3*entrySize, 1),
	} {
		if _, err := ParseLayout(data, model); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for _, c := range []Config{{}, {Limit: 1, FixedRange: -1}, {Limit: 1, FixedRange: math.NaN()}, {Limit: 1, MaxMetrics: -1}, {Limit: 1, Ranges: Ranges{"new": {}}}} {
		if _, err := NewLayout(model, c); err == nil {
			t.Errorf("%+v passed", c)
		}
	}
}

func TestServerCannotInflateTheVector(t *testing.T) {
	model := []tensor.Tensor{tensor.Zeros("w", tensor.Float16, []int{1 << 20})}
	data := must(NewLayout(model, Config{Limit: 1, FixedRange: 1})).Bytes()
	data[headerSize] = byte(widest) // 96 slots a value
	if _, err := ParseLayout(data, model); err == nil || !strings.Contains(err.Error(), "would take") {
		t.Errorf("got %v", err)
	}
}

// Whatever layout is accepted encodes back to its bytes, and keeps a client within the limit.
func FuzzParseLayout(f *testing.F) {
	model, u := sampleModel(0, 0, 0.75, 5), Update{Tensors: sampleModel(3e38, -1e-40, -1e300, math.MinInt64), Weight: 1e12}
	u.Metrics = numbered("m", 1, 7e16)
	f.Add(must(NewLayout(model, Config{Limit: 1, FixedRange: minBound})).Bytes())
	f.Add(must(NewLayout(model, Config{Limit: math.MaxInt32, Ranges: Ranges{"known": {Bound: 2}, "frozen": {Bound: 8, Provisional: true}}})).Bytes())
	f.Fuzz(func(t *testing.T, data []byte) {
		l, err := ParseLayout(data, model)
		if err != nil {
			return
		}
		if !bytes.Equal(l.Bytes(), data) {
			t.Fatalf("%x came back as %x", data, l.Bytes())
		}
		vector := must(l.Encode(nil, u))
		if low, high := slices.Min(vector), slices.Max(vector); low < -l.Limit() || high > l.Limit() {
			t.Fatalf("integers from %d to %d under the limit %d", low, high, l.Limit())
		}
		must(l.Decode(vector, nil))
	})
}
