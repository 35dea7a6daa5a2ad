package settings

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"
	"github.com/xrash/smetrics"

	"github.com/nfsa-fl/nfsa/internal/typedpath"
)

const variablePrefix = "NFSA_"

func variable(flag string) string {
	return variablePrefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

func applyEnvironment(c *cli.Context) error {
	var known []string
	for _, flag := range c.Command.Flags {
		name := flag.Names()[0]
		known = append(known, variable(name))
		text := strings.TrimSpace(os.Getenv(variable(name)))
		if _, isTable := tableOf(flag); !isTable {
			text = unquoteWord(text)
		}
		if text == "" || flag == cli.HelpFlag {
			continue
		}
		if table, ok := tableOf(flag); ok {
			if err := table.fillFromLines(text); err != nil {
				return fmt.Errorf("%s: %w", variable(name), err)
			}
		} else if !c.IsSet(name) && c.Set(name, Decimal(flag, text)) != nil {
			return fmt.Errorf("%s is %q: use %s", variable(name), text, Expected(flag))
		}
	}
	warnOfTypos(c, known)
	return nil
}

// unquoteWord drops the quotes that cmd.exe and Docker's --env-file leave on a value, unless they
// could matter to the shell that runs it.
func unquoteWord(text string) string {
	if word := typedpath.Unquote(text); word != "" && !strings.ContainsAny(word, " \t\"'$%&;|<>()\\") {
		return word
	}
	return text
}

// warnOfTypos speaks only of near misses, and refuses none: other commands share the environment.
func warnOfTypos(c *cli.Context, known []string) {
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		if !strings.HasPrefix(name, variablePrefix) || len(name) < len(variablePrefix)+5 || slices.Contains(known, name) {
			continue
		}
		if i := slices.IndexFunc(known, func(k string) bool { return smetrics.WagnerFischer(name, k, 1, 1, 1) <= 2 }); i >= 0 {
			fmt.Fprintf(c.App.ErrWriter, "%s: ignoring %s: did you mean %s?\n", c.App.Name, name, known[i])
		}
	}
}
