package command

import (
	"fmt"
	"os/exec"
	"runtime"
	"strings"
	"testing"

	"github.com/urfave/cli/v2"
)

func run(args ...string) (string, error) {
	var out strings.Builder
	err := Run(&cli.App{Name: "app", HelpName: "app", Writer: &out, Commands: []*cli.Command{{
		Name: "train", Usage: "train a model",
		Flags: append(
			Under("Zeal", Text("name", "", strings.Repeat("word ", 20)+"`NAME`"), Count("shard", "1", "take shard `K`")),
			Under("Aim", &cli.StringSliceFlag{Name: "a-very-long-name", Usage: "match `PATTERN-OR-MORE`"})...),
		Action: func(c *cli.Context) error {
			_, err := fmt.Fprintf(&out, "%d %s", c.Int("shard"), c.String("name"))
			return err
		},
	}}}, append([]string{"app"}, args...))
	return out.String(), err
}

func TestWholeNumbersAreDecimal(t *testing.T) {
	for args, want := range map[string]string{
		"train --shard 010 --name 007": "10 007",
		"train --name=010 -shard=08":   "8 010",
		"train --name train --shard 1": "1 train",
	} {
		if got, err := run(strings.Fields(args)...); got != want || err != nil {
			t.Errorf("%s: got %q, %v", args, got, err)
		}
	}
}

func TestHelpKeepsItsOrderAndWraps(t *testing.T) {
	const want = `app train: train a model

Usage: app train [flags]

Zeal:
  --name NAME               word word word word word word word word word word word word word word word word
                            word word word word NAME
  --shard K                 take shard K (default: 1)

Aim:
  --a-very-long-name PATTERN-OR-MORE
                            match PATTERN-OR-MORE
`
	if got, err := run("train", "--help"); got != want || err != nil {
		t.Errorf("got %v and\n%s", err, got)
	}
}

func TestLineSurvivesTheShell(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs sh")
	}
	words := []string{"plain", "", "two words", `it's "quoted"`, "$HOME `id` * ~ #", "a\nb", `C:\runs`, "étude"}
	got, err := exec.Command("sh", "-c", "printf '%s|' "+Line(words)).Output()
	if want := strings.Join(words, "|") + "|"; string(got) != want || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}
