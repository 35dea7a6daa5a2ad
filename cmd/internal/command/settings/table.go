package settings

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"
)

// A Table is the value of a repeatable KEY=VALUE flag, for a [cli.GenericFlag]. Its values are
// bool, int64, float64 or string. The command line, the environment and the file each add the keys
// that are still missing.
type Table map[string]any

func tableOf(flag cli.Flag) (Table, bool) {
	generic, ok := flag.(*cli.GenericFlag)
	if !ok {
		return nil, false
	}
	table, ok := generic.Value.(Table)
	return table, ok
}

const pairPattern = `[\w.-]+=(?:"[^"]*"|'[^']*'|[^\s"']\S*)`

var (
	onePair   = regexp.MustCompile(pairPattern)
	manyPairs = regexp.MustCompile(`^\s*` + pairPattern + `(\s+` + pairPattern + `)+\s*$`)
)

// Set adds one KEY=VALUE, or several with spaces between them, as Flower's commands take them.
func (t Table) Set(text string) error {
	pairs := []string{text}
	if manyPairs.MatchString(text) {
		pairs = onePair.FindAllString(text, -1)
	}
	for _, pair := range pairs {
		key, value, ok := strings.Cut(pair, "=")
		if key = strings.TrimSpace(key); !ok || key == "" {
			return errors.New("use KEY=VALUE")
		}
		t[key] = parseValue(strings.TrimSpace(value))
	}
	return nil
}

func (t Table) String() string { return "" }

// A leading zero marks a code, such as 007, and not a number.
var decimal = regexp.MustCompile(`^[-+]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][-+]?\d+)?$`)

// parseValue takes text for a truth value or a number if it looks like one and is not in quotes.
func parseValue(text string) any {
	last := len(text) - 1
	switch {
	case last > 0 && text[0] == text[last] && (text[0] == '"' || text[0] == '\''):
		return text[1:last]
	case strings.EqualFold(text, "true"), strings.EqualFold(text, "false"):
		return strings.EqualFold(text, "true")
	case !decimal.MatchString(text):
	case strings.ContainsAny(text, ".eE"):
		if x, err := strconv.ParseFloat(text, 64); err == nil {
			return x
		}
	default:
		if n, err := strconv.ParseInt(text, 10, 64); err == nil {
			return n
		}
	}
	return text
}

func (t Table) fillFromLines(text string) error {
	entries := Table{}
	for line := range strings.Lines(text) {
		if line = strings.TrimSpace(line); line != "" {
			if err := entries.Set(line); err != nil {
				return fmt.Errorf("a line is %q: %w", line, err)
			}
		}
	}
	return t.fill("", entries)
}

// fill adds the entries that t lacks. A table within a table gives keys with dots, as in Flower.
func (t Table) fill(prefix string, entries map[string]any) error {
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		switch value := entries[key].(type) {
		case bool, int64, float64, string:
			if _, ok := t[prefix+key]; !ok {
				t[prefix+key] = value
			}
		case map[string]any:
			if err := t.fill(prefix+key+".", value); err != nil {
				return err
			}
		default:
			return fmt.Errorf("%s is %s: use a number, true, false or text in quotes", prefix+key, describe(value))
		}
	}
	return nil
}
