package settings

import (
	"os"
	"strings"
	"testing"
)

func TestOtherSpellingsOfTheSameFile(t *testing.T) {
	clean, err := os.ReadFile(fixture)
	if err != nil {
		t.Fatal(err)
	}
	for name, change := range map[string]*strings.Replacer{
		"no version":      strings.NewReplacer("version = 1", ""),
		"comments":        strings.NewReplacer("\n", " # why\n"),
		"numbers as text": strings.NewReplacer("version = 1", `version = "1"`, "= 50", `= "050"`, "= 0.05", `= "0.05"`, "= true", `= "true"`),
	} {
		t.Run(name, func(t *testing.T) { expect(t, fixtureValues(), "--config", write(t, change.Replace(string(clean)))) })
	}
}

func TestMistakesInAFileAreNamed(t *testing.T) {
	for text, want := range map[string]string{
		" \n":                          "the file is empty",
		"version = 2":                  "version is 2, and this nfsa reads version 1",
		"ronuds = 5":                   `unknown key "ronuds": did you mean "rounds"?`,
		"ROUND_TIMEOUT = '5s'":         `did you mean "round-timeout"?`,
		"--rounds = 5":                 `did you mean "rounds"?`,
		"colour = 5":                   `unknown key "colour": the keys are the flags in app serve --help`,
		"config = 'other.toml'":        `unknown key "config"`,
		"[options]\nrounds = 5":        "unknown table [options]",
		"rounds = 5\nrounds = 6":       "line 2",
		"rounds = 5.5":                 "rounds is 5.5: use a whole number",
		"rounds = [5]":                 "rounds is a list",
		"seed = -1":                    "seed is -1: use a whole number from 0 up",
		"lr = '0,05'":                  `lr is "0,05": use a number`,
		"lr = 0,05":                    `line 1, "lr = 0,05"`,
		"resume = 'yes'":               "use true or false",
		"round-timeout = 30":           "use a time with its unit",
		"out = 2024-01-02":             "out is a date: use text in quotes",
		"set = 'a=1'":                  "use a table",
		"[set]\nlayers = [1, 2]":       "layers is a list",
		"\nout = “runs”":               "use straight quotes",
		`out = "C:\Users\me"`:          "'single quotes'",
		"rounds =\u00a05":              "no-break space",
		"```toml\nrounds = 5\n```":     "line 1, \"```toml\"",
		"rounds = 5\nout = '\xe9tude'": "line 2 has the byte 0xe9",
		"out = 'unfinished":            "line 1",
		strings.Repeat("#", 1<<20+1):   "larger than the limit",
	} {
		path := write(t, text)
		if _, _, err := run("--config", path); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) {
			t.Errorf("%.40q: got %v, want %q and the path", text, err, want)
		}
	}
}

func TestAFlagBelowATableGetsAWarning(t *testing.T) {
	_, warnings, err := run("--config", write(t, "[set]\nsteps = 1\nroster = 'roster.txt'"))
	if err != nil || !strings.Contains(warnings, "roster stands under [set]") || strings.Contains(warnings, "steps") {
		t.Errorf("got %q, %v", warnings, err)
	}
}
