package server

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/tensor"
)

// maxValues is about the most float32 values that a model may have.
const maxValues = 1 << 30

// Privacy returns the command that explains a budget.
func Privacy() *cli.Command {
	return settings.Enable(&cli.Command{
		Name:  "privacy",
		Usage: "say what noise a privacy budget means, before any run",
		Description: `With a model it also gives the size of an upload, and warns if the noise will swamp the
signal. --config may be the settings file of simulate, charter or serve.

   fl-server privacy --epsilon 8 --delta 1e-5 --rounds 100 --min-survivors 260
   fl-server privacy --epsilon 8 --rounds 100 --clients-per-round 1000 --init first.safetensors
   fl-server privacy --noise-multiplier 1 --rounds 1000 --dp-unit example --dp-sample-rate 0.01`,
		Flags: command.Common(slices.Concat(
			command.BudgetFlags(),
			command.Under(headingRounds, command.ForecastFlags()...),
			command.Under("The model",
				command.Count("values", "not known", "take a model of `N` values"),
				command.Path("init", "", "take the model at `PATH`: safetensors, .npz, or a folder from Hugging Face or a run"),
				command.Text("model", "the one that suits the data", "take the built-in model `NAME`, for --data or the embedded digits"),
				command.Path("data", "", "take the built-in model for the data in `DIR`"),
				command.Switch("compact", "give the size of an upload in a run with --compact"),
			),
			trainers.DataFlags(),
			command.Under(command.Output, command.Switch("json", "print the figures as JSON")),
		), "epsilon", "rounds", "clients-per-round", "min-survivors"),
		Action: forecast,
	}, settings.Names(slices.Concat(Simulate().Flags, Charter().Flags, Serve().Flags))...)
}

func forecast(c *cli.Context) error {
	budget, err := command.Budget(c)
	if err != nil {
		return err
	}
	screen := display.NewConsole(c.App.Writer, c.App.ErrWriter)
	config := fl.ServerConfig{Privacy: &budget}
	if err := chooseModel(c, &config); err != nil {
		return err
	}
	f, err := command.ReadForecast(c, budget, config.Parameters)
	if err != nil {
		return err
	}
	if c.Bool("json") {
		encoder := json.NewEncoder(c.App.Writer)
		encoder.SetIndent("", "  ")
		return encoder.Encode(f)
	}
	explainNoise(screen, f)
	explainCohort(screen, f)
	if m := f.Model; m != nil {
		screen.Paragraph("Upload", fmt.Sprintf("%s for %s values at %d bits each, %.2f times plain float32. Rounding to those bits costs %.2g%% more noise.",
			display.Size(int64(m.UploadBytes)), display.Count(m.Values), m.Bits, float64(m.UploadBytes)/float64(4*m.Values), 100*m.Overhead))
	} else if f.Cohort != nil {
		screen.Paragraph("Model", "Give --values, --init, --model or --data to learn the size of an upload, and whether the noise will swamp the signal.")
	}
	for _, warning := range f.Warnings {
		screen.Paragraph("Warning", warning)
	}
	return nil
}

// chooseModel leaves config without one if no flag names any.
func chooseModel(c *cli.Context, config *fl.ServerConfig) (err error) {
	quiet := display.NewConsole(io.Discard, io.Discard)
	config.Config = fl.Config{trainers.KeyModel: c.String("model")}
	switch values := c.Int("values"); {
	case values > maxValues:
		return fmt.Errorf("--values is %d: use at most %d", values, maxValues)
	case values > 0:
		if c.IsSet("init") || c.IsSet("model") || c.IsSet("data") {
			return errors.New("--values takes the place of --init, --model and --data: leave it out, or those")
		}
		config.Parameters = fl.Parameters{tensor.Zeros("values", tensor.Float16, []int{values})} // never touched, so it takes no memory
	case c.IsSet("init"):
		if config.Parameters, err = fl.LoadModel(c.String("init")); err != nil {
			return fmt.Errorf("--init: %w", err)
		}
	}
	if c.IsSet("data") {
		return useDataShape(c, quiet, config)
	}
	if c.IsSet("model") && config.Parameters == nil {
		digits, err := datasets.Digits(datasets.Options{})
		if err != nil {
			return err
		}
		return useBuiltinModel(c, quiet, config, digits.Schema)
	}
	return nil
}

func explainNoise(screen *display.Console, f command.Forecast) {
	between := "between a client's contribution and a zero one."
	if f.Unit == privacy.Example {
		between = fmt.Sprintf("between a site's data with any one record and without it, if each is in a round with the chance %g.", f.SampleRate)
	} else {
		between += fmt.Sprintf(" Between any two sets of a client's data, epsilon is %s.", display.Epsilon(*f.ReplacementEpsilon))
	}
	screen.Paragraph("Privacy", fmt.Sprintf("Epsilon %s at delta %g over %s, %s", display.Epsilon(f.Epsilon), f.Delta, display.Plural(f.Rounds, "round"), between))
	screen.Paragraph("Noise", fmt.Sprintf("The multiplier is %g: each value of a sum gets noise whose deviation is that many clipping norms.", f.Multiplier))
	if f.Evaluations > 0 {
		screen.Paragraph("", fmt.Sprintf("The budget also pays for %s, with the multiplier %g.", display.Plural(f.Evaluations, "evaluation"), f.EvaluationMultiplier))
	}
}

func explainCohort(screen *display.Console, f command.Forecast) {
	c := f.Cohort
	if c == nil {
		screen.Paragraph("Cohort", "Give --clients-per-round or --min-survivors to learn each client's share, and the noise in the mean.")
		return
	}
	honest := c.MinSurvivors - c.CorruptClients
	screen.Paragraph("Share", fmt.Sprintf("Each client adds noise of %.3g norms, so that any %s make up the whole: --min-survivors %d, less --corrupt-clients %d.",
		c.Share, display.Count(honest), c.MinSurvivors, c.CorruptClients))
	if c.NoiseInMean > 0 {
		screen.Paragraph("Mean", fmt.Sprintf("With %s, each value of a round's mean has noise of %.3g norms.", display.Plural(c.Clients, "client"), c.NoiseInMean))
	} else {
		screen.Paragraph("Mean", "Give --dp-examples to learn the noise in the mean gradient.")
	}
	if c.EvaluationMetricNoise > 0 {
		screen.Paragraph("Metrics", fmt.Sprintf("Each has noise of %.3g%% of its range in an evaluation, and of %.3g%% in training.", 100*c.EvaluationMetricNoise, 100*c.FitMetricNoise))
	}
	costs := fmt.Sprintf("A full cohort has %s more noise than a trusted server would add.", display.Excess(c.Surplus))
	plan := privacy.Plan{Study: privacy.Study{CorruptClients: c.CorruptClients}}
	last := c.MinSurvivors
	for _, least := range []int{privacy.MinSurvivors(c.Clients, c.CorruptClients), 3 * c.Clients / 4, c.Clients / 2} {
		if least < last && least > max(c.CorruptClients, 1) {
			costs += fmt.Sprintf(" With --min-survivors %d it would have %s more.", least, display.Excess(plan.Surplus(c.Clients, least)))
			last = least
		}
	}
	screen.Paragraph("Dropouts", costs)
}
