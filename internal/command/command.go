// Package command gives fl-server and fl-client the same manners: usage errors, settings, logs,
// signals and exit codes.
package command

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/internal/settings"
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
	app.Version = version()
	app.Action = chooseCommand
	app.OnUsageError = usageError
	app.ExitErrHandler = func(*cli.Context, error) {}
	adopt(app.Commands)
	return app.Run(args)
}

// adopt makes every command refuse what it does not understand.
func adopt(commands []*cli.Command) {
	for _, cmd := range commands {
		cmd.OnUsageError = usageError
		cmd.HideHelpCommand = true
		adopt(cmd.Subcommands)
		switch action := cmd.Action; {
		case action == nil:
			cmd.Action = chooseCommand
		case !cmd.Args && cmd.ArgsUsage == "":
			cmd.Action = func(c *cli.Context) error {
				if c.Args().Present() {
					return fmt.Errorf("unexpected argument %q: %s takes only flags; see %s --help",
						c.Args().First(), cmd.Name, cmd.HelpName)
				}
				return action(c)
			}
		}
	}
}

// chooseCommand is reached when the arguments name no subcommand.
func chooseCommand(c *cli.Context) error {
	var names []string
	for _, cmd := range c.Command.VisibleCommands() {
		names = append(names, cmd.Name)
	}
	if name := c.Args().First(); name != "" {
		if near := settings.Nearest(name, names); near != "" {
			return fmt.Errorf("unknown command %q: did you mean %q?", name, near)
		}
		return fmt.Errorf("unknown command %q: choose one of %s", name, strings.Join(names, ", "))
	}
	if err := cli.ShowSubcommandHelp(c); err != nil {
		return err
	}
	return fmt.Errorf("choose a command: %s", strings.Join(names, ", "))
}

// usageError keeps the cause on the screen, where the default would bury it under the whole help.
func usageError(c *cli.Context, err error, _ bool) error {
	help := "see " + c.Command.HelpName + " --help"
	name, unknown := strings.CutPrefix(err.Error(), "flag provided but not defined: -")
	if !unknown {
		return fmt.Errorf("%s; %s", strings.NewReplacer("flag -", "flag --", "argument: -", "argument: --").Replace(err.Error()), help)
	}
	if near := settings.Nearest(name, settings.Names(c.Command.Flags)); near != "" {
		return fmt.Errorf("unknown flag --%s: did you mean --%s?", name, near)
	}
	return fmt.Errorf("unknown flag --%s; %s", name, help)
}

func version() string {
	module := "(devel)"
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		module = info.Main.Version
	}
	return fmt.Sprintf("%s (%s, %s/%s)", module, runtime.Version(), runtime.GOOS, runtime.GOARCH)
}
