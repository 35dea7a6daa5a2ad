package server

import (
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/models"
	"github.com/nfsa-fl/nfsa/privacy"
)

// useDataShape gives the run the built-in model for --data, if that is set. It reads no samples.
func useDataShape(c *cli.Context, screen *display.Console, config *fl.ServerConfig) error {
	if lacksExamples(config) { // --data may be one site's, or hold more than a round's
		return errNoExamples
	}
	if !c.IsSet("data") {
		if name := c.String("model"); name != "" && !slices.Contains(models.Names(), name) {
			return fmt.Errorf("--model is %q: use %s, or --set model=%[1]s to tell trainers of your own", name, command.List(models.Names(), "or"))
		}
		return command.Unused(c, "on a server without --data", settings.Names(trainers.DataFlags())...)
	}
	options, err := trainers.DataOptions(c)
	if err != nil {
		return err
	}
	data, err := datasets.Describe(c.String("data"), options)
	if err != nil {
		return err
	}
	screen.Field("Data", "%s", data.Schema)
	showNotes(screen, data)
	return useBuiltinModel(c, screen, config, data.Schema)
}

// useBuiltinModel gives the run the built-in model for schema, and checks its training options.
func useBuiltinModel(c *cli.Context, screen *display.Console, config *fl.ServerConfig, schema datasets.Schema) error {
	name, err := config.Config.String(trainers.KeyModel, "")
	if err != nil {
		return err
	}
	var model *models.Model
	if config.Parameters != nil {
		if model, err = models.Recognize(config.Parameters, schema); err != nil {
			return fmt.Errorf("--init: %s: %w", c.String("init"), err)
		}
		if name != "" && name != model.Name() {
			return fmt.Errorf("--model is %s, but --init holds the weights of %s: leave one out", name, model.Name())
		}
	} else {
		if name == "" {
			if name, err = models.Infer(schema); err != nil {
				return err
			}
		}
		if model, err = models.New(name, schema); err != nil {
			return err
		}
		config.Parameters = model.Init(config.Seed)
	}

	options, err := trainers.BuiltinOptions(model, config.Config)
	if err != nil {
		return err
	}
	values := 0
	for _, t := range config.Parameters {
		values += t.Len()
	}
	if b := config.Privacy; b != nil && b.Unit == privacy.Example {
		if err := model.CheckByExample(); err != nil {
			return fmt.Errorf("--dp-unit is example, but %w", err)
		}
		screen.Field("Training", "%s of %s values; one step a round, dp-sample-rate %g, lr %g", model.Name(), display.Count(values), b.SampleRate, b.WithDefaults().LearningRate)
		return nil
	}
	screen.Field("Training", "%s of %s values; local-epochs %d, batch-size %d, lr %g, momentum %g", model.Name(),
		display.Count(values), options.Epochs, options.BatchSize, options.LearningRate, options.Momentum)
	return nil
}
