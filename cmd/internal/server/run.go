package server

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/fl"
)

// runCommand completes serve or simulate, given what sets it apart.
func runCommand(cmd *cli.Command, prepare func(*cli.Context, *host.Host) error) *cli.Command {
	var restored []string
	cmd.Before = func(c *cli.Context) (err error) {
		restored, err = restoreFlags(c)
		return err
	}
	cmd.Action = func(c *cli.Context) error {
		screen := display.NewConsole(c.App.Writer, c.App.ErrWriter)
		if len(restored) > 0 {
			screen.Field("Settings", "as before, from %s: %s", filepath.Join(c.String("out"), resumeFile), strings.Join(restored, " "))
		}
		kept := keptFlags(c)
		config, err := runConfig(c, kept)
		if err != nil {
			return err
		}
		e := embedding(c)
		if config.Logger = e.Logger; e.Logger == nil || c.IsSet("log-level") || c.IsSet("log-format") {
			config.Logger = command.Logger(c, screen)
		}
		if c.String("log-format") == "text" {
			config.Logger = screen.WithoutEcho(config.Logger)
		}
		if config.Dir == "" {
			dir, tidy, err := host.FreshFolder("runs")
			if err != nil {
				return err
			}
			defer tidy()
			config.Dir = dir
		}
		if dir, err := filepath.Abs(config.Dir); err == nil && e.Wanders {
			config.Dir = dir
		}

		h := host.Host{
			Config: config, Status: c.String("status"), Console: screen, First: c.String("init"), Resume: ResumeLine(c, os.Args, config.Dir),
			OnOpen: func() error { return keepFlags(kept, config.Dir) },
		}
		if err := prepare(c, &h); err != nil {
			return err
		}
		if e.Run != nil {
			return e.Run(c, &h)
		}
		return command.Interruptibly(c.Context, h.Run)
	}
	return settings.Enable(cmd)
}

// runConfig returns what the flags say or, if there is one, the charter.
func runConfig(c *cli.Context, kept settings.Values) (fl.ServerConfig, error) {
	if c.IsSet("charter") {
		return charteredConfig(c, kept)
	}
	if err := checkVerify(c, c.Bool("chartered")); err != nil {
		return fl.ServerConfig{}, err
	}
	if c.Bool("chartered") {
		if err := checkCharterable(c); err != nil {
			return fl.ServerConfig{}, err
		}
	}
	return serverConfig(c)
}

func serverConfig(c *cli.Context) (config fl.ServerConfig, err error) {
	config = fl.ServerConfig{
		Rounds:          c.Int("rounds"),
		Seed:            c.Uint64("seed"),
		Buffers:         c.StringSlice("buffers"),
		ClientsPerRound: c.Int("clients-per-round"),
		EvaluateEvery:   c.Int("evaluate-every"),
		EvaluateClients: c.Int("evaluate-clients"),
		Enough:          c.Int("enough"),
		Best:            c.String("best"),
		StopAfter:       c.Int("stop-after"),
		MaxFailures:     c.Int("max-failures"),
		RoundTimeout:    c.Duration("round-timeout"),
		Readmit:         c.StringSlice("readmit"),
		Dir:             c.String("out"),
		Resume:          c.Bool("resume"),
	}
	switch {
	case config.Rounds < 1:
		return config, fmt.Errorf("--rounds is %d: use 1 or more", config.Rounds)
	case config.Resume && config.Dir == "":
		return config, errors.New("--resume needs --out, the folder of the run to go on with")
	}
	if config.Privacy, err = runBudget(c); err != nil {
		return config, err
	}
	if config.Aggregation, config.Strategy, err = aggregation(c); err != nil {
		return config, err
	}
	if config.Config, err = trainerConfig(c); err != nil {
		return config, err
	}
	e := embedding(c)
	config.Parameters, config.Evaluator = e.Model, e.Evaluator
	if e.Model == nil && c.IsSet("init") {
		if config.Parameters, err = fl.LoadModel(c.String("init")); err != nil {
			return config, fmt.Errorf("--init: %w", err)
		}
	}
	return config, nil
}

func aggregation(c *cli.Context) (fl.Aggregation, fl.Strategy, error) {
	strategy, updateStrategy, err := command.ChooseStrategy(c)
	if own := embedding(c).Strategy; own != nil {
		strategy, err = own, command.Unused(c, "with a strategy of your own", settings.Names(command.StrategyFlags())...)
	}
	switch {
	case err != nil:
		return nil, nil, err
	case c.String("secagg") == "none" && c.Bool("compact"):
		return nil, nil, errors.New("--compact needs secure aggregation, since it is the masked sum that it shrinks: leave out --secagg none, or --compact")
	case c.String("secagg") == "none":
		return fl.Plain{Strategy: updateStrategy, MinSurvivors: c.Int("min-survivors")}, strategy, nil
	case updateStrategy != nil && c.Int("groups") == 0:
		return nil, nil, fmt.Errorf("strategy %q needs each client's update, which secure aggregation hides: "+
			"give it the means of --groups, or use --secagg none, or a strategy such as fedavg", c.String("strategy"))
	}
	secure := fl.NFSA{
		Bits:         c.Int("bits"),
		Decryptors:   c.Int("decryptors"),
		Threshold:    c.Int("threshold"),
		MinSurvivors: c.Int("min-survivors"),
		Packing:      c.Int("packing"),
		MaxMetrics:   c.Int("max-metrics"),
		FixedRange:   c.Float64("fixed-range"),
		Compact:      c.Bool("compact"),
		Groups:       c.Int("groups"),
		MaxAttackers: c.Int("max-attackers"),
		Strategy:     updateStrategy,
	}
	if c.IsSet("epsilon") {
		secure.CorruptClients = new(c.Int("corrupt-clients"))
	}
	return secure, strategy, nil
}

// warnIfUnmasked is no error, so that adding --secagg none to any command gives its baseline.
func warnIfUnmasked(c *cli.Context, log *slog.Logger, flags ...string) {
	flags = append(flags, "bits", "decryptors", "threshold", "packing", "max-metrics", "fixed-range", "groups", "max-attackers")
	if err := command.Unused(c, "with --secagg none", flags...); err != nil && c.String("secagg") == "none" {
		log.Warn(err.Error())
	}
}

// trainerFlags go into the trainers' config under their own names.
var trainerFlags = []string{trainers.KeyModel, trainers.KeyEpochs, trainers.KeyBatchSize, trainers.KeyLR, trainers.KeyMomentum, trainers.KeyClipNorm}

// trainerConfig holds only what the user set, so that each trainer's own defaults apply.
func trainerConfig(c *cli.Context) (fl.Config, error) {
	config := fl.Config{}
	if own, ok := c.Generic("set").(settings.Table); ok {
		maps.Copy(config, own)
	}
	for _, key := range trainerFlags {
		if !c.IsSet(key) || key == trainers.KeyLR && byExample(c) { // the server takes that step
			continue
		}
		if _, twice := config[key]; twice {
			return nil, fmt.Errorf("%s is given twice, by --%[1]s and by --set: keep one", key)
		}
		config[key] = c.Value(key)
	}
	return config, nil
}
