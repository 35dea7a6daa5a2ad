package typedpath

import (
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"testing"
)

func setHome(t *testing.T) string {
	home := filepath.Join(t.TempDir(), "$ODD home")
	t.Setenv("HOME", home)
	t.Setenv("USERPROFILE", home)
	return home
}

func TestPathsAsPeopleTypeThem(t *testing.T) {
	home := setHome(t)
	t.Setenv("SITE", "a")
	me, err := user.Current()
	if err != nil {
		t.Fatal(err)
	}
	everywhere := map[string]string{
		"runs/first":               "runs/first",
		"~":                        home,
		"~/run":                    home + "/run",
		"./~/run":                  "./~/run",
		"run~":                     "run~",
		"$HOME/run-${SITE}1":       home + "/run-a1",
		"%USERPROFILE%/$env:SITE":  home + "/a",
		"cost$s/100%/%C3%A9/%Y%m$": "cost$s/100%/%C3%A9/%Y%m$",
		`"~/my run"` + "\r":        home + "/my run",
		" 'it's' ":                 "it's",
		"\ufeff“run”":              "run",
		"\u202arun":                "run",
	}
	for windows, own := range map[bool]map[string]string{
		false: {`~\runs\first`: home + "/runs/first", `my\ data\ \(1\)`: "my data (1)"},
		true:  {`~\runs`: home + `\runs`, `"C:\my data"`: `C:\my data`, `C:\my data"`: `C:\my data`, `\\host\C$\x`: `\\host\C$\x`},
	} {
		if !strings.Contains(me.Username, `\`) {
			own["~"+me.Username+"/run"] = me.HomeDir + "/run"
		}
		for _, cases := range []map[string]string{everywhere, own} {
			for text, want := range cases {
				if got, err := resolve(text, windows); got != want || err != nil {
					t.Errorf("%q, windows %v: got %q, %v, want %q", text, windows, got, err, want)
				}
			}
		}
	}
}

func TestPathsThatCannotBeMeant(t *testing.T) {
	t.Setenv("SCRATCH", "")
	for text, cause := range map[string]string{
		`""`:              "is empty",
		"D:\new\table":    "single quotes",
		"--resume":        "looks like a flag",
		"s3://bucket/run": "is a URL",
		`C:\data`:         "not Windows",
		`\\host\share`:    "not Windows",
		"~no-such-one/a":  `"no-such-one", who is no user`,
		"$SCRATCH/run":    "SCRATCH, which is not set",
		"%SCRATCH%/run":   "SCRATCH, which is not set",
		"${scratch}/run":  "scratch, which is not set",
	} {
		if got, err := resolve(text, false); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %q, %v, want %q", text, got, err, cause)
		}
	}
}

func TestExistingPathMeansItself(t *testing.T) {
	home := setHome(t)
	t.Chdir(t.TempDir())
	if err := errors.Join(os.MkdirAll("~/old", 0o777), os.Mkdir(home, 0o777)); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]string{"~/old": "~/old", "~/new": home + "/new", home + "/new ": home + "/new"} {
		if got, err := Resolve(text); got != want || err != nil {
			t.Errorf("%s: got %q, %v", text, got, err)
		}
	}
}
