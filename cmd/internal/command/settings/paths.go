package settings

import (
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/internal/typedpath"
)

// ResolvePaths replaces the value of each flag that takes a file by the path that it means. It
// leaves an empty one to the flag's own check.
func ResolvePaths(c *cli.Context) error {
	for _, flag := range c.Command.Flags {
		f, ok := flag.(*cli.StringFlag)
		if !ok || !f.TakesFile || strings.TrimSpace(c.String(f.Name)) == "" {
			continue
		}
		path, err := typedpath.Resolve(c.String(f.Name))
		if err == nil {
			err = c.Set(f.Name, path)
		}
		if err != nil {
			return fmt.Errorf("--%s: %w", f.Name, err)
		}
	}
	return nil
}
