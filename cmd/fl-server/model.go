package main

import (
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/models"
)

// useBuiltinModel gives the run the built-in model for schema, and checks its training options.
func useBuiltinModel(c *cli.Context, h *host.Host, schema datasets.Schema) error {
	config := &h.Config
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
	h.Console.Field("Training", "%s of %s values; local-epochs %d, batch-size %d, lr %g, momentum %g", model.Name(),
		display.Count(values), options.Epochs, options.BatchSize, options.LearningRate, options.Momentum)
	return nil
}
