package bench

import (
	"strings"
	"testing"
)

func TestTargets(t *testing.T) {
	got, err := RunTargets(t.Context(), 2000, 3, 0)
	if err != nil {
		t.Fatal(err)
	}
	if r := got.Reports; r["longer"].Length != 20_000 || r["more_clients"].Survivors != 30 || r["dropout"].Survivors != 2 || r["24_bits"].Bits != 24 {
		t.Errorf("reports %+v", r)
	}
	// OPA's decryptor gets three shares and returns one.
	if opa := got.Targets[5]; opa.Ratio < 3.8 || opa.Ratio > 4 || opa.Met {
		t.Errorf("%+v", opa)
	}
}

func TestVerdicts(t *testing.T) {
	targets := Targets{Reports: map[string]Report{"base": {Client: 11, AESPass: 1, ClientPortable: 33}, "longer": {Client: 110}}}
	targets.judge(0)
	var text strings.Builder
	if err := targets.WriteText(&text); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{
		"and add | at most 10 | 11, **missed** |", "/ client | at least 2.5 | 3 |",
		"alone | at least 1.5 | not measurable here |", "length: client | at most 11 | 10 |",
	} {
		if !strings.Contains(text.String(), want) {
			t.Errorf("no %q in\n%s", want, &text)
		}
	}
}
