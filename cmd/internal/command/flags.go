package command

import (
	"fmt"
	"math"
	"net"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
)

// The runtime reads a zero as "use the default". These flags refuse one, so that a zero which the
// user typed is never taken for something else. Each fallback describes the default in --help.

// Count returns a flag for a whole number from 1 up.
func Count(name, fallback, usage string) *cli.IntFlag {
	return &cli.IntFlag{Name: name, Usage: usage, DefaultText: fallback, Action: func(_ *cli.Context, n int) error {
		return require(n >= 1, name, n, "1 or more")
	}}
}

// Whole returns a flag for a whole number from 0 up. Its reader must ask whether it is set.
func Whole(name, fallback, usage string) *cli.IntFlag {
	return &cli.IntFlag{Name: name, Usage: usage, DefaultText: fallback, Action: func(_ *cli.Context, n int) error {
		return require(n >= 0, name, n, "0 or more")
	}}
}

// Positive returns a flag for a finite number above 0.
func Positive(name, fallback, usage string) *cli.Float64Flag {
	return &cli.Float64Flag{Name: name, Usage: usage, DefaultText: fallback, Action: func(_ *cli.Context, x float64) error {
		return require(x > 0 && x <= math.MaxFloat64, name, x, "a number above 0")
	}}
}

// Fraction returns a flag for a number from 0 to 1.
func Fraction(name, fallback, usage string) *cli.Float64Flag {
	return &cli.Float64Flag{Name: name, Usage: usage, DefaultText: fallback, Action: func(_ *cli.Context, x float64) error {
		return require(x >= 0 && x <= 1, name, x, "a fraction from 0 to 1")
	}}
}

// Duration returns a flag for a time above 0.
func Duration(name, fallback, usage string) *cli.DurationFlag {
	return &cli.DurationFlag{Name: name, Usage: usage, DefaultText: fallback, Action: func(_ *cli.Context, d time.Duration) error {
		return require(d > 0, name, d, "a time such as 90s or 2h")
	}}
}

// Text returns a flag for a name or other text. It refuses an empty one, which is what an unset shell
// variable leaves: --roster "$ROSTER" must not mean "no roster".
func Text(name, fallback, usage string) *cli.StringFlag {
	return &cli.StringFlag{Name: name, Usage: usage, DefaultText: fallback, Action: func(_ *cli.Context, s string) error {
		return require(strings.TrimSpace(s) != "", name, "empty", "a value, or leave the flag out")
	}}
}

// Path returns a [Text] flag for a file or a folder.
func Path(name, fallback, usage string) *cli.StringFlag {
	flag := Text(name, fallback, usage)
	flag.TakesFile = true
	return flag
}

// Address returns a flag for an address to listen at, or for one of the words in others.
func Address(name, value, fallback, usage string, others ...string) *cli.StringFlag {
	return &cli.StringFlag{Name: name, Usage: usage, Value: value, DefaultText: fallback, Action: func(_ *cli.Context, s string) error {
		_, port, _ := net.SplitHostPort(s)
		_, err := strconv.ParseUint(port, 10, 16)
		return require(err == nil || slices.Contains(others, s), name, strconv.Quote(s),
			List(append([]string{"HOST:PORT, such as 127.0.0.1:8080"}, others...), "or"))
	}}
}

// Switch returns a flag that is off unless it is given.
func Switch(name, usage string) *cli.BoolFlag {
	return &cli.BoolFlag{Name: name, Usage: usage, DisableDefaultText: true}
}

// Choice returns a flag for one of a few words.
func Choice(name, value, usage string, choices ...string) *cli.StringFlag {
	list := List(choices, "or")
	return &cli.StringFlag{Name: name, Usage: usage + ": " + list, Value: value, DefaultText: value,
		Action: func(_ *cli.Context, s string) error {
			return require(slices.Contains(choices, s), name, strconv.Quote(s), list)
		}}
}

func require(ok bool, name string, value any, want string) error {
	if ok {
		return nil
	}
	return fmt.Errorf("--%s is %v: use %s", name, value, want)
}

// List joins words as in "a, b or c".
func List(words []string, conjunction string) string {
	last := len(words) - 1
	if last < 1 {
		return strings.Join(words, "")
	}
	return strings.Join(words[:last], ", ") + " " + conjunction + " " + words[last]
}

// Under puts flags under a heading in --help.
func Under(heading string, flags ...cli.Flag) []cli.Flag {
	for _, flag := range flags {
		reflect.ValueOf(flag).Elem().FieldByName("Category").SetString(heading) // cli has no setter
	}
	return flags
}

// Common moves the named flags, in that order, to the top of --help.
func Common(flags []cli.Flag, names ...string) []cli.Flag {
	first, all := make([]cli.Flag, len(names)), settings.Names(flags)
	for i, name := range names {
		first[i] = flags[slices.Index(all, name)]
	}
	others := slices.DeleteFunc(flags, func(flag cli.Flag) bool { return slices.Contains(first, flag) })
	return append(Under("Common flags", first...), others...)
}

// Unused returns an error if one of the named flags is set, since it would have no effect.
func Unused(c *cli.Context, when string, names ...string) error {
	if i := slices.IndexFunc(names, c.IsSet); i >= 0 {
		return fmt.Errorf("--%s has no effect %s: leave it out", names[i], when)
	}
	return nil
}

// Needs is [Unused] for flags that lack another, which the user has more likely forgotten.
func Needs(c *cli.Context, other string, names ...string) error {
	if i := slices.IndexFunc(names, c.IsSet); i >= 0 {
		return fmt.Errorf("--%s has no effect without %s: give that too, or leave it out", names[i], other)
	}
	return nil
}
