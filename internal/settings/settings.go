// Package settings fills in the flags that a command line leaves out: from the environment, and
// then from a TOML file. The flag --min-clients is NFSA_MIN_CLIENTS in the one and min-clients in
// the other, and a value means the same wherever it stands.
package settings

import (
	"fmt"
	"os"
	"strings"

	"github.com/urfave/cli/v2"
)

const fileFlag = "config"

// Enable gives cmd the flag --config, and makes it read the environment and that file.
func Enable(cmd *cli.Command) *cli.Command {
	cmd.Flags = append(cmd.Flags, &cli.StringFlag{
		Name: fileFlag, Category: "Settings",
		Usage: "read flags from the TOML `FILE`; the environment (--log-level is NFSA_LOG_LEVEL) overrides it, and the command line both",
	})
	cmd.Before = func(c *cli.Context) error {
		if err := applyEnvironment(c); err != nil || !c.IsSet(fileFlag) {
			return err
		}
		return applyFile(c, c.String(fileFlag))
	}
	return cmd
}

func applyEnvironment(c *cli.Context) error {
	for _, flag := range c.Command.Flags {
		name := flag.Names()[0]
		variable := "NFSA_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		text := strings.TrimSpace(os.Getenv(variable))
		if text == "" || flag == cli.HelpFlag {
			continue
		}
		if table, ok := tableOf(flag); ok {
			if err := table.fillFromLines(text); err != nil {
				return fmt.Errorf("%s: %w", variable, err)
			}
		} else if !c.IsSet(name) && c.Set(name, text) != nil {
			return fmt.Errorf("%s is %q: use %s", variable, text, expected(flag))
		}
	}
	return nil
}

// expected describes the values that flag takes.
func expected(flag cli.Flag) string {
	switch flag.(type) {
	case *cli.BoolFlag:
		return "true or false"
	case *cli.IntFlag:
		return "a whole number"
	case *cli.Uint64Flag:
		return "a whole number from 0 up"
	case *cli.Float64Flag:
		return "a number"
	case *cli.DurationFlag:
		return `a time with its unit, such as "90s" or "2h"`
	case *cli.StringSliceFlag:
		return "a list of texts in quotes"
	case *cli.GenericFlag:
		return "a table of keys and values"
	}
	return "text in quotes"
}
