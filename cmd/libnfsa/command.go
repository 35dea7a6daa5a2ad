package main

import (
	"cmp"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/server"
	"github.com/nfsa-fl/nfsa/fl"
)

func init() { register("command.parse", parseCommand) }

type commandIn struct {
	Arguments []string `json:"arguments"`
	Version   string   `json:"version"` // the Python package's
}

// commandOut is what is left for Python to do: print, and then run the server, or a node if there is a Config.
type commandOut struct {
	Stdout string `json:"stdout"`
	Stderr string `json:"stderr"`
	Error  string `json:"error"`
	Serve  bool   `json:"serve"` // its arguments are for server.start

	nodeConfigRef
	LogLevel  string `json:"log_level"`
	LogFormat string `json:"log_format"`

	Client     string    `json:"client"` // empty for a decryptor
	Arrays     string    `json:"arrays"`
	Names      string    `json:"names"`
	NodeConfig fl.Config `json:"node_config"`
	RunConfig  fl.Config `json:"run_config"`
}

// parseCommand reads the command line of Python's nfsa command, which shares the Go programs' flags.
func parseCommand(in commandIn) (out commandOut, _ error) {
	var stdout, stderr strings.Builder
	app := newApp(&stdout, &stderr, server.Serve(), out.joinCommand(), out.decryptCommand(), command.Keygen("nfsa"), charterCommand(), command.Audit("nfsa"), server.Privacy())
	app.Version = in.Version
	if len(in.Arguments) > 0 && in.Arguments[0] == "serve" {
		out.Serve = true
	} else if err := command.Run(app, append([]string{app.Name}, in.Arguments...)); err != nil {
		out.Error = ownNames.Replace(err.Error())
	}
	out.Stdout, out.Stderr = stdout.String(), ownNames.Replace(stderr.String())
	return out, nil
}

// ownNames keeps advice from sending someone who has only the Python package to the Go programs.
var ownNames = strings.NewReplacer(
	"fl-server serve", "nfsa serve", "fl-server charter", "nfsa charter", "fl-server privacy", "nfsa privacy",
	"fl-client keygen", "nfsa keygen", "fl-client charter", "nfsa charter", "fl-client audit", "nfsa audit",
)

func newApp(stdout, stderr io.Writer, commands ...*cli.Command) *cli.App {
	for _, cmd := range commands {
		cmd.Description = ownNames.Replace(cmd.Description)
		for _, flag := range cmd.Flags {
			if f, ok := flag.(*cli.StringFlag); ok {
				f.Usage = ownNames.Replace(f.Usage)
			}
		}
	}
	return &cli.App{
		Name: "nfsa", HelpName: "nfsa", Writer: stdout, ErrWriter: stderr, Commands: commands, Metadata: map[string]any{},
		Usage: "federated learning in which the server learns only the sum of the clients' updates",
	}
}

// charterCommand is fl-client's if it is given a file to explain, and otherwise fl-server's.
func charterCommand() *cli.Command {
	explain, create := command.Charter("nfsa"), server.Charter()
	return &cli.Command{
		Name:        "charter",
		Usage:       "explain the charter in FILE, or print the terms of a new study",
		ArgsUsage:   "[FILE]",
		Description: explain.Description + "\n\n" + create.Description,
		Flags:       slices.Concat(command.Under("With FILE", explain.Flags...), create.Flags),
		Before: func(c *cli.Context) error {
			if c.Args().Present() {
				return command.Unused(c, "with a FILE to explain", settings.Names(create.Flags)...)
			}
			return cmp.Or(command.Needs(c, "a FILE to explain", settings.Names(explain.Flags)...), create.Before(c))
		},
		Action: func(c *cli.Context) error {
			switch {
			case c.Args().Present():
				return explain.Action(c)
			case c.NumFlags() == 0:
				return errors.New("charter takes one FILE to explain, or --roster and --init to make one: see nfsa charter --help")
			}
			return create.Action(c)
		},
	}
}

func (out *commandOut) joinCommand() *cli.Command {
	nodeConfig, runConfig := settings.Table{}, settings.Table{}
	return settings.Enable(&cli.Command{
		Name:      "join",
		Usage:     "train with a Flower client or a Python object, and send the server only masked updates",
		ArgsUsage: "MODULE:ATTRIBUTE",
		Description: `The attribute is Flower's NumPyClient, Client, client_fn or ClientApp, or an object with fit and
evaluate. A class is called with no arguments. MODULE may also be the path of a .py file.

   nfsa join client_app:app --node-config partition-id=0
   nfsa join train.py:Trainer --arrays torch --charter study.charter --identity site-a.key`,
		Flags: command.Common(slices.Concat(command.ClientFlags(), command.Under("Your client",
			command.Choice("arrays", "numpy", "give a plain object the arrays of `LIBRARY`", "numpy", "torch"),
			command.Text("names", "", "take the order of a Flower client's arrays from `MODULE:ATTRIBUTE`: a list of names, a PyTorch module, or what makes one"),
			&cli.GenericFlag{Name: "node-config", Value: nodeConfig, Usage: "put `KEY=VALUE` in a Flower app's node_config; repeat it for more"},
			&cli.GenericFlag{Name: "run-config", Value: runConfig, Usage: "put `KEY=VALUE` in a Flower app's run_config, over the server's and pyproject.toml's"},
		)), "server", "charter", "identity", "arrays", "node-config"),
		Action: func(c *cli.Context) error {
			if c.NArg() != 1 || c.Args().First() == "" {
				return errors.New("join takes one MODULE:ATTRIBUTE, before or after all the flags, as in: nfsa join client_app:app")
			}
			out.Client, out.Arrays, out.Names = c.Args().First(), c.String("arrays"), c.String("names")
			out.NodeConfig, out.RunConfig = fl.Config(nodeConfig), fl.Config(runConfig)
			return out.readNode(c)
		},
	})
}

func (out *commandOut) decryptCommand() *cli.Command {
	return settings.Enable(&cli.Command{
		Name:   "decrypt",
		Usage:  "serve on the committee that lets the server unmask each round's sum",
		Flags:  command.DecryptorFlags(),
		Action: out.readNode,
	})
}

func (out *commandOut) readNode(c *cli.Context) error {
	config, err := command.NodeConfig(c)
	if err == nil {
		out.Config, out.LogLevel, out.LogFormat = hold(config), c.String("log-level"), c.String("log-format")
	}
	return err
}
