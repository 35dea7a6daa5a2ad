// Package settings fills in the flags that a command line leaves out: from the environment, and
// then from a TOML file. The flag --min-clients is NFSA_MIN_CLIENTS in the one and min-clients in
// the other, and a value means the same wherever it stands.
package settings

import (
	"fmt"
	"regexp"

	"github.com/urfave/cli/v2"
)

const fileFlag = "config"

// Enable gives cmd the flag --config, and makes it read the environment and that file before its
// own Before. The file may also have the keys in others, which are for another command.
func Enable(cmd *cli.Command, others ...string) *cli.Command {
	cmd.Flags = append(cmd.Flags, &cli.StringFlag{
		Name: fileFlag, TakesFile: true, Category: "Settings",
		Usage: "read flags from the TOML `FILE`; the environment (--log-level is NFSA_LOG_LEVEL) overrides it, and the command line both",
	})
	next := cmd.Before
	cmd.Before = func(c *cli.Context) error {
		var err error
		if keywords, ok := c.App.Metadata[keywordsKey].(Values); ok {
			err = applyKeywords(c, keywords)
		} else {
			err = applyEnvironment(c)
		}
		if err == nil {
			err = ResolvePaths(c)
		}
		switch path := c.String(fileFlag); {
		case err != nil:
		case path != "":
			err = ApplyFile(c, path, others...)
		case c.IsSet(fileFlag):
			err = fmt.Errorf("--%s is empty: use a value, or leave the flag out", fileFlag)
		}
		if err != nil || next == nil {
			return err
		}
		return next(c)
	}
	return cmd
}

var leadingZeros = regexp.MustCompile(`^([-+]?)0+(\d)`)

// Decimal returns text as flag's parser should get it, which takes a leading zero for octal.
func Decimal(flag cli.Flag, text string) string {
	switch flag.(type) {
	case *cli.IntFlag, *cli.Uint64Flag:
		return leadingZeros.ReplaceAllString(text, "$1$2")
	}
	return text
}

// Expected describes the values that flag takes.
func Expected(flag cli.Flag) string {
	switch flag.(type) {
	case *cli.BoolFlag:
		return "true or false"
	case *cli.IntFlag:
		return "a whole number"
	case *cli.Uint64Flag:
		return "a whole number from 0 up"
	case *cli.Float64Flag:
		return "a number, such as 0.05"
	case *cli.DurationFlag:
		return `a time with its unit, such as "90s" or "2h"`
	case *cli.StringSliceFlag:
		return "a list of texts in quotes"
	case *cli.GenericFlag:
		return "a table of keys and values"
	}
	return "text in quotes"
}
