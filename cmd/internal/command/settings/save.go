package settings

import (
	"fmt"
	"io"
	"maps"
	"math"
	"path/filepath"
	"slices"

	"github.com/BurntSushi/toml"
	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
)

// Values are settings by their flags' names, in the types that a file has.
type Values map[string]any

// Given returns the flags that are set, from any source, but for --config and those in omit. Paths
// are made absolute, so that they hold in any working directory.
func Given(c *cli.Context, omit ...string) Values {
	values := Values{}
	for _, flag := range fileFlags(c) {
		name := flag.Names()[0]
		if table, _ := tableOf(flag); !slices.Contains(omit, name) && (c.IsSet(name) || len(table) > 0) {
			values[name] = valueOf(c, flag)
		}
	}
	return values
}

func valueOf(c *cli.Context, flag cli.Flag) any {
	name := flag.Names()[0]
	if table, ok := tableOf(flag); ok {
		return maps.Clone(table)
	}
	switch flag := flag.(type) {
	case *cli.StringSliceFlag:
		return c.StringSlice(name)
	case *cli.DurationFlag:
		return c.Duration(name).String()
	case *cli.Uint64Flag:
		if n := c.Uint64(name); n > math.MaxInt64 { // TOML's largest
			return fmt.Sprint(n)
		}
	case *cli.StringFlag:
		if path, err := filepath.Abs(c.String(name)); err == nil && flag.TakesFile {
			return path
		}
	}
	return c.Value(name)
}

// Save replaces path, atomically, with a file that [ApplyFile] reads. The comment is one line.
func (v Values) Save(path, comment string) error {
	return atomicfile.Write(path, func(w io.Writer) error {
		if _, err := fmt.Fprintf(w, "# %s\n%s = %d\n", comment, versionKey, version); err != nil {
			return err
		}
		encoder := toml.NewEncoder(w)
		encoder.Indent = ""
		return encoder.Encode(v)
	})
}
