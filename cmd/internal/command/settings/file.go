package settings

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const (
	version     = 1 // also that of a file which states none
	versionKey  = "version"
	maxFileSize = 1 << 20
)

// ApplyFile gives each flag that is not yet set its value in the TOML file at path. It passes over
// the keys in others, unless they are flags.
func ApplyFile(c *cli.Context, path string, others ...string) error {
	text, err := textfile.ReadJoined(path, maxFileSize)
	if err != nil {
		return fmt.Errorf("settings: %w", err)
	}
	if err := applyTOML(c, text, others...); err != nil {
		return fmt.Errorf("settings %s: %w", path, err)
	}
	return nil
}

func applyTOML(c *cli.Context, text string, others ...string) error {
	if strings.TrimSpace(text) == "" {
		return errors.New("the file is empty")
	}
	var values map[string]any
	if _, err := toml.Decode(text, &values); err != nil {
		return explainSyntax(err, text)
	}
	if v, ok := values[versionKey]; ok && fmt.Sprint(v) != fmt.Sprint(version) {
		return fmt.Errorf("version is %s, and this nfsa reads version %d: upgrade nfsa", describe(v), version)
	}
	delete(values, versionKey)

	flags := fileFlags(c)
	names := Names(flags)
	for _, key := range slices.Sorted(maps.Keys(values)) {
		i := slices.Index(names, key)
		if i < 0 && slices.Contains(others, key) {
			continue
		}
		if i < 0 {
			return unknownKey(key, values[key], names, c.Command.HelpName)
		}
		if err := apply(c, flags[i], values[key]); err != nil {
			return err
		}
	}
	warnOfStrays(c, values, names)
	return ResolvePaths(c)
}

// warnOfStrays notices a flag that was added at the end of a file, and so fell into its last table.
func warnOfStrays(c *cli.Context, values map[string]any, names []string) {
	for heading, value := range values {
		table, _ := value.(map[string]any)
		for _, name := range names {
			if _, ok := table[name]; ok && !c.IsSet(name) {
				fmt.Fprintf(c.App.ErrWriter, "%s: %s stands under [%s], so it is not the flag --%[2]s: if it should be, move it above that heading\n",
					c.App.Name, name, heading)
			}
		}
	}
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
