package settings

import (
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

// run returns the settings that a command with one flag of each kind ends up with, and its warnings.
func run(args ...string) (values Values, warnings string, err error) {
	var stderr strings.Builder
	app := &cli.App{Name: "app", ErrWriter: &stderr, Commands: []*cli.Command{Enable(&cli.Command{
		Name: "serve",
		Flags: []cli.Flag{
			&cli.IntFlag{Name: "rounds", Value: 20}, &cli.Uint64Flag{Name: "seed"}, &cli.Float64Flag{Name: "lr"},
			&cli.BoolFlag{Name: "resume"}, &cli.DurationFlag{Name: "round-timeout"}, &cli.StringFlag{Name: "out"},
			&cli.StringFlag{Name: "roster", TakesFile: true}, &cli.StringSliceFlag{Name: "buffers"},
			&cli.GenericFlag{Name: "set", Value: Table{}},
		},
		Action: func(c *cli.Context) error {
			values = Given(c)
			return nil
		},
	})}}
	err = app.Run(append([]string{"app", "serve"}, args...))
	return values, stderr.String(), err
}

func expect(t *testing.T, want Values, args ...string) {
	t.Helper()
	if got, _, err := run(args...); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %#v, %v\nwant %#v", got, err, want)
	}
}

func write(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "settings.toml")
	if err := os.WriteFile(path, []byte(text), 0o666); err != nil {
		t.Fatal(err)
	}
	return path
}

const fixture = "testdata/v1.toml"

func fixtureValues() Values {
	return Values{
		"rounds": 50, "seed": uint64(7), "lr": 0.05, "resume": true, "round-timeout": "30m0s", "out": "runs/étude",
		"buffers": []string{"*.mean", "*.var"},
		"set":     Table{"optimizer": "adam", "steps": int64(10), "rate": 1.0, "augment": false, "schedule.warmup": int64(3)},
	}
}

func TestVersion1(t *testing.T) { expect(t, fixtureValues(), "--config", fixture) }

func TestFlagsBeatTheEnvironmentWhichBeatsTheFile(t *testing.T) {
	for name, value := range map[string]string{
		"NFSA_CONFIG": fixture, "NFSA_ROUNDS": "2", "NFSA_SEED": " 010\r", "NFSA_LR": "", "NFSA_RESUME": "false",
		"NFSA_SET": "steps=2\n\nrate=2.0\n",
	} {
		t.Setenv(name, value)
	}
	want := fixtureValues()
	want["rounds"], want["seed"], want["resume"], want["buffers"] = 1, uint64(10), false, []string{"x"}
	want["set"].(Table)["steps"], want["set"].(Table)["rate"] = int64(1), 2.0
	expect(t, want, "--rounds", "1", "--set", "steps=1", "--buffers", "x")
}

func TestMistakesInTheEnvironment(t *testing.T) {
	t.Setenv("NFSA_ROSTRE", "roster.txt")
	t.Setenv("NFSA_KERNEL", "portable")
	if _, warnings, err := run(); err != nil || warnings != "app: ignoring NFSA_ROSTRE: did you mean NFSA_ROSTER?\n" {
		t.Errorf("got %q, %v", warnings, err)
	}
	t.Setenv("NFSA_ROUNDS", "many")
	if _, _, err := run(); err == nil || err.Error() != `NFSA_ROUNDS is "many": use a whole number` {
		t.Errorf("got %v", err)
	}
}

func TestSavedSettingsComeBack(t *testing.T) {
	want, _, err := run("--config", fixture, "--roster", "r.txt", "--seed", "18446744073709551615",
		"--out", "C:\\a \"b\"\n", "--lr", "1e-320", "--set", "code='7'")
	if err != nil || !filepath.IsAbs(want["roster"].(string)) {
		t.Fatal(want, err)
	}
	path := filepath.Join(t.TempDir(), "saved.toml")
	if err := want.Save(path, "A comment."); err != nil {
		t.Fatal(err)
	}
	expect(t, want, "--config", path)
}

func TestTable(t *testing.T) {
	for text, want := range map[string]Table{
		"n=10":                {"n": int64(10)},
		" x = -1e-3 ":         {"x": -0.001},
		"x=1.0":               {"x": 1.0},
		"on=True":             {"on": true},
		"code=007":            {"code": "007"},
		`year="2024"`:         {"year": "2024"},
		"x=nan":               {"x": "nan"},
		"x=1e999":             {"x": "1e999"},
		"empty=":              {"empty": ""},
		"note=two words":      {"note": "two words"},
		`note="a b=c"`:        {"note": "a b=c"},
		"url=http://h/?a=1":   {"url": "http://h/?a=1"},
		`id=0  note='a b=c' `: {"id": int64(0), "note": "a b=c"},
	} {
		got := Table{}
		if err := got.Set(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: got %#v, %v", text, got, err)
		}
	}
}
