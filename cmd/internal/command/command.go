// Package command gives fl-server, fl-client and Python's nfsa the same manners: help, usage
// errors, logs, signals, exit codes, and the flags that they share.
package command

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
)

// Main runs app on the process's arguments and exits: with 0, with 1 after an error, or with 128
// plus the number of the signal that stopped it.
func Main(app *cli.App) {
	err := Run(app, os.Args)
	if err == nil {
		os.Exit(0)
	}
	fmt.Fprintf(os.Stderr, "%s: %v\n", app.Name, err)
	if stop, ok := errors.AsType[Interrupt](err); ok {
		os.Exit(stop.exitCode())
	}
	os.Exit(1)
}

// Run runs app on args, the first of which is the program's name.
func Run(app *cli.App, args []string) error {
	app.Version = cmp.Or(app.Version, version())
	app.Action = chooseCommand
	app.OnUsageError = usageError
	app.ExitErrHandler = func(*cli.Context, error) {}
	adopt(app.Commands)
	return app.Run(inDecimal(argumentLast(args, app.Commands), app.Commands))
}

// argumentLast moves an argument that follows its command's name behind the flags, since cli reads
// none after it.
func argumentLast(args []string, commands []*cli.Command) []string {
	takesOne := func(cmd *cli.Command) bool { return cmd.Name == args[1] && cmd.ArgsUsage != "" }
	if len(args) < 3 || strings.HasPrefix(args[2], "-") || !slices.ContainsFunc(commands, takesOne) {
		return args
	}
	return slices.Concat(args[:2], args[3:], args[2:3])
}

// adopt makes every command refuse what it does not understand.
func adopt(commands []*cli.Command) {
	for _, cmd := range commands {
		cmd.OnUsageError = usageError
		cmd.HideHelpCommand = true
		adopt(cmd.Subcommands)
		action := cmd.Action
		if action == nil {
			cmd.Action = chooseCommand
			continue
		}
		cmd.Action = func(c *cli.Context) error {
			if !cmd.Args && cmd.ArgsUsage == "" && c.Args().Present() {
				return unexpectedArgument(c)
			}
			if err := settings.ResolvePaths(c); err != nil {
				return err
			}
			return action(c)
		}
	}
}

func version() string {
	module := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		module = info.Main.Version
	}
	return fmt.Sprintf("%s (%s, %s/%s)", module, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
