package settings

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/urfave/cli/v2"
)

const keywordsKey = "keywords"

// UseKeywords makes app's commands take the keywords of a function's call, in place of a command line
// and of the environment. The flag --min-clients is min_clients there, and a time may be in seconds.
func UseKeywords(app *cli.App, keywords Values) { app.Metadata[keywordsKey] = keywords }

func applyKeywords(c *cli.Context, keywords Values) error {
	flags := slices.DeleteFunc(slices.Clone(c.Command.Flags), func(flag cli.Flag) bool { return flag == cli.HelpFlag })
	names := Names(flags)
	for _, keyword := range slices.Sorted(maps.Keys(keywords)) {
		i := slices.Index(names, strings.ReplaceAll(keyword, "_", "-"))
		if near := Nearest(keyword, names); i < 0 && near != "" {
			return fmt.Errorf("unknown keyword %s: did you mean --%s?", keyword, near)
		} else if i < 0 {
			return fmt.Errorf("unknown keyword %s: the keywords are the flags of nfsa serve, with underscores", keyword)
		}
		value := keywords[keyword]
		if _, isTime := flags[i].(*cli.DurationFlag); isTime {
			if seconds, err := strconv.ParseFloat(fmt.Sprint(value), 64); err == nil {
				value = strconv.FormatFloat(seconds, 'f', -1, 64) + "s"
			}
		}
		err := apply(c, flags[i], value)
		if _, isTable := tableOf(flags[i]); err != nil && isTable {
			return err // which names the entry
		} else if err != nil {
			return fmt.Errorf("--%s is %s: use %s", names[i], describe(keywords[keyword]), Expected(flags[i]))
		}
	}
	return nil
}

var flagInText = regexp.MustCompile(`(^|[ (])--[a-z][a-z\d-]*`)

// AsKeywords rewrites what a text says of flags for someone who has given keywords.
func AsKeywords(text string, flags []cli.Flag) string {
	names := Names(flags)
	return flagInText.ReplaceAllStringFunc(text, func(match string) string {
		before, name, _ := strings.Cut(match, "--")
		if !slices.Contains(names, name) {
			return match // another command's
		}
		return before + "`" + strings.ReplaceAll(name, "-", "_") + "`"
	})
}
