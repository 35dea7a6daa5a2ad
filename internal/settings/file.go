package settings

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/BurntSushi/toml"
	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const (
	version     = 1 // also that of a file which states none
	versionKey  = "version"
	maxFileSize = 1 << 20
)

// ApplyFile gives each flag that is not yet set its value in the TOML file at path.
func ApplyFile(c *cli.Context, path string) error {
	text, err := textfile.Read(path, maxFileSize)
	if err != nil {
		return fmt.Errorf("settings: %w", err)
	}
	if err := applyTOML(c, text); err != nil {
		return fmt.Errorf("settings %s: %w", path, err)
	}
	return nil
}

func applyTOML(c *cli.Context, text string) error {
	var values map[string]any
	if _, err := toml.Decode(text, &values); err != nil {
		return explainSyntax(err, text)
	}
	if v, ok := values[versionKey]; ok && v != int64(version) {
		return fmt.Errorf("version is %#v, and this nfsa reads version %d: upgrade nfsa", v, version)
	}
	delete(values, versionKey)

	flags := fileFlags(c)
	names := Names(flags)
	for _, key := range slices.Sorted(maps.Keys(values)) {
		i := slices.Index(names, key)
		if i < 0 {
			return unknownKey(key, values[key], names, c.Command.HelpName)
		}
		if err := apply(c, flags[i], values[key]); err != nil {
			return err
		}
	}
	return nil
}

// fileFlags returns the flags that a file may set.
func fileFlags(c *cli.Context) []cli.Flag {
	return slices.DeleteFunc(slices.Clone(c.Command.Flags), func(flag cli.Flag) bool {
		return flag == cli.HelpFlag || flag.Names()[0] == fileFlag
	})
}

func apply(c *cli.Context, flag cli.Flag, value any) error {
	name := flag.Names()[0]
	wrong := fmt.Errorf("%s is %s: use %s", name, describe(value), Expected(flag))
	if table, ok := tableOf(flag); ok {
		entries, ok := value.(map[string]any)
		if !ok {
			return wrong
		}
		return table.fill("", entries)
	}

	items, isList := value.([]any)
	if _, takesList := flag.(*cli.StringSliceFlag); !isList || !takesList {
		items = []any{value}
	}
	overridden := c.IsSet(name)
	for _, item := range items {
		if !fits(flag, item) || !overridden && c.Set(name, Decimal(flag, fmt.Sprint(item))) != nil {
			return wrong
		}
	}
	return nil
}

// fits reports whether flag takes a value of this TOML type. Text goes to the flag's own parser.
func fits(flag cli.Flag, value any) bool {
	_, isBool := value.(bool)
	_, isInt := value.(int64)
	_, isFloat := value.(float64)
	_, isText := value.(string)
	switch flag.(type) {
	case *cli.BoolFlag:
		return isText || isBool
	case *cli.IntFlag, *cli.Uint64Flag:
		return isText || isInt
	case *cli.Float64Flag:
		return isText || isInt || isFloat
	}
	return isText
}

func describe(value any) string {
	switch value.(type) {
	case string:
		return fmt.Sprintf("%q", value)
	case bool, int64, float64:
		return fmt.Sprint(value)
	case map[string]any:
		return "a table"
	case time.Time:
		return "a date"
	}
	return "a list"
}

func unknownKey(key string, value any, names []string, command string) error {
	if near := Nearest(key, names); near != "" {
		return fmt.Errorf("unknown key %q: did you mean %q?", key, near)
	}
	if _, ok := value.(map[string]any); ok {
		return fmt.Errorf("unknown table [%s]: put each flag's name at the top of the file, under no heading", key)
	}
	return fmt.Errorf("unknown key %q: the keys are the flags in %s --help", key, command)
}

// explainSyntax quotes the line at fault, with any invisible or typographic character spelled out.
func explainSyntax(err error, text string) error {
	syntax, ok := errors.AsType[toml.ParseError](err)
	if !ok {
		return err
	}
	number := strings.Count(text[:min(syntax.Position.Start, len(text))], "\n")
	line := strings.Split(text, "\n")[number]
	hint := ""
	switch {
	case strings.ContainsAny(line, "“”‘’"):
		hint = "; use straight quotes"
	case strings.Contains(line, `\`):
		hint = `; put a Windows path in 'single quotes'`
	}
	return fmt.Errorf("line %d, %.100q: %s%s", number+1, line, syntax.Message, hint)
}
