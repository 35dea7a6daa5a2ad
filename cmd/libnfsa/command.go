package main

import (
	"errors"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/fl"
)

func init() { register("command.parse", parseCommand) }

type commandIn struct {
	Arguments []string `json:"arguments"`
	Version   string   `json:"version"` // the Python package's
}

// commandOut is what is left for Python to do: print, and then run a node if there is a Config.
type commandOut struct {
	Stdout string `json:"stdout"`
	Stderr string `json:"stderr"`
	Error  string `json:"error"`

	nodeConfigRef
	LogLevel  string `json:"log_level"`
	LogFormat string `json:"log_format"`

	Client     string    `json:"client"` // empty for a decryptor
	Arrays     string    `json:"arrays"`
	Names      string    `json:"names"`
	NodeConfig fl.Config `json:"node_config"`
	RunConfig  fl.Config `json:"run_config"`
}

// parseCommand reads the command line of Python's nfsa command, which shares fl-client's flags.
func parseCommand(in commandIn) (out commandOut, _ error) {
	var stdout, stderr strings.Builder
	app := &cli.App{
		Name: "nfsa", HelpName: "nfsa", Version: in.Version, Writer: &stdout, ErrWriter: &stderr,
		Usage:    "take part in federated learning from Python, without showing the server your update",
		Commands: []*cli.Command{out.joinCommand(), out.decryptCommand(), command.Keygen("nfsa"), command.Charter("nfsa")},
	}
	if err := command.Run(app, append([]string{app.Name}, in.Arguments...)); err != nil {
		out.Error = err.Error()
	}
	out.Stdout, out.Stderr = stdout.String(), stderr.String()
	return out, nil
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
		Flags: slices.Concat(command.ClientFlags(), command.Under("Your client",
			command.Choice("arrays", "numpy", "give a plain object the arrays of `LIBRARY`", "numpy", "torch"),
			command.Text("names", "", "take the order of a Flower client's arrays from `MODULE:ATTRIBUTE`: a list of names, a PyTorch module, or what makes one"),
			&cli.GenericFlag{Name: "node-config", Value: nodeConfig, Usage: "put `KEY=VALUE` in a Flower app's node_config; repeat it for more"},
			&cli.GenericFlag{Name: "run-config", Value: runConfig, Usage: "put `KEY=VALUE` in a Flower app's run_config, over the server's and pyproject.toml's"},
		)),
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
