package command

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
)

// elsewhere gives, for each program, what to use in place of a command that only another has.
var elsewhere = map[string]map[string]string{
	"fl-server": {
		"train": "fl-client train", "join": "fl-client train", "decrypt": "fl-client decrypt", "keygen": "fl-client keygen", "audit": "fl-client audit",
	},
	"fl-client": {
		"join": "fl-client train", "simulate": "fl-server simulate", "serve": "fl-server serve", "privacy": "fl-server privacy",
		"datasets": "fl-server datasets", "bench": "fl-server bench",
	},
	"nfsa": {
		"train": "nfsa join, with a trainer of your own", "simulate": "nfsa.simulate in Python",
		"datasets": "the Go program fl-server, since here each trainer reads its own data", "bench": "the Go program fl-server",
	},
}

// chooseCommand is reached when the arguments name no subcommand.
func chooseCommand(c *cli.Context) error {
	var names []string
	for _, cmd := range subcommands(c.Command) {
		names = append(names, cmd.Name)
	}
	if name := c.Args().First(); name != "" {
		if other := elsewhere[c.Command.HelpName][name]; other != "" {
			return fmt.Errorf("unknown command %q: use %s", name, other)
		}
		if near := settings.Nearest(name, names); near != "" {
			return fmt.Errorf("unknown command %q: did you mean %q?", name, near)
		}
		return fmt.Errorf("unknown command %q: choose %s", name, List(names, "or"))
	}
	if err := cli.ShowSubcommandHelp(c); err != nil {
		return err
	}
	return fmt.Errorf("choose a command: %s", List(names, "or"))
}

func unexpectedArgument(c *cli.Context) error {
	argument := c.Args().First()
	hint := "put a value that has spaces in quotes, or see " + c.Command.HelpName + " --help"
	switch {
	case strings.IndexAny(argument, "–—−") == 0: // as a word processor turns -- into
		hint = "start a flag with two plain hyphens"
	case argument == "true" || argument == "false":
		hint = "give a switch alone, or as --NAME=" + argument
	case c.Command.Name == "charter":
		hint = "to read a charter, use fl-client charter FILE"
	}
	return fmt.Errorf("unexpected argument %q: %s takes only flags; %s", argument, c.Command.Name, hint)
}

// badValue matches what package flag says of a value that it cannot parse.
var badValue = regexp.MustCompile(`^invalid (?:boolean )?value (".*") for (?:flag )?-([\w-]+): (parse error|value out of range|.*)$`)

// usageError keeps the cause on the screen, where the default would bury it under the whole help.
func usageError(c *cli.Context, err error, _ bool) error {
	names, help := settings.Names(c.Command.Flags), c.Command.HelpName+" --help"
	if name, ok := strings.CutPrefix(err.Error(), "flag provided but not defined: -"); ok {
		if name == "charter" && c.Command.Name == name && c.Command.ArgsUsage != "" {
			return fmt.Errorf("unknown flag --charter: give the file alone, as in: %s study.charter", c.Command.HelpName)
		}
		if near := settings.Nearest(name, names); near != "" {
			return fmt.Errorf("unknown flag --%s: did you mean --%s?", name, near)
		}
		if len(subcommands(c.Command)) > 0 {
			return fmt.Errorf("unknown flag --%s: put a command's flags after its name, and see %s", name, help)
		}
		return fmt.Errorf("unknown flag --%s: see %s", name, help)
	}
	if name, ok := strings.CutPrefix(err.Error(), "flag needs an argument: -"); ok {
		return fmt.Errorf("--%s needs a value: see %s", name, help)
	}
	if match := badValue.FindStringSubmatch(err.Error()); match != nil && slices.Contains(names, match[2]) {
		value, name, cause := match[1], match[2], match[3]
		if cause == "parse error" {
			return fmt.Errorf("--%s is %s: use %s", name, value, settings.Expected(c.Command.Flags[slices.Index(names, name)]))
		}
		return fmt.Errorf("--%s is %s: %s", name, value, cause)
	}
	return fmt.Errorf("%w: see %s", err, help)
}

// inDecimal rewrites the whole numbers in args, since package flag would read --shard 010 as 8.
func inDecimal(args []string, commands []*cli.Command) []string {
	args = slices.Clone(args)
	var flags []cli.Flag
	for i := 1; i < len(args); i++ {
		if j := slices.IndexFunc(commands, func(cmd *cli.Command) bool { return cmd.Name == args[i] }); j >= 0 {
			flags, commands = commands[j].Flags, commands[j].Subcommands
			continue
		}
		name, value, joined := strings.Cut(args[i], "=")
		j := slices.Index(settings.Names(flags), strings.TrimLeft(name, "-"))
		switch {
		case j < 0 || !strings.HasPrefix(name, "-"):
		case joined:
			args[i] = name + "=" + settings.Decimal(flags[j], value)
		case i+1 < len(args):
			args[i+1] = settings.Decimal(flags[j], args[i+1])
		}
	}
	return args
}
