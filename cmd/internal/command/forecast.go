package command

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	forecastVersion = 1
	// These are the limits of package privacy.
	minMultiplier, maxMultiplier = 0.01, 1e7
	minEpsilon, maxEpsilon       = 0.01, 500
)

// A Forecast is what a budget means, before any run. docs/guide/commands.md describes its keys.
// Noise is a deviation, in units of the clipping norm.
type Forecast struct {
	Version int          `json:"version"`
	Unit    privacy.Unit `json:"unit"`
	Rounds  int          `json:"rounds"`
	// Epsilon is what the noise spends, which is a hair below a budget.
	Epsilon            float64  `json:"epsilon"`
	Delta              float64  `json:"delta"`
	ReplacementEpsilon *float64 `json:"replacement_epsilon"` // nil by example
	SampleRate         float64  `json:"sample_rate"`
	privacy.Noise
	Evaluations int `json:"evaluations"`

	Cohort   *CohortForecast `json:"cohort,omitempty"` // nil if its size is not known
	Model    *ModelForecast  `json:"model,omitempty"`  // likewise
	Warnings []string        `json:"warnings"`
}

// A CohortForecast is the noise of a round in which nobody drops out.
type CohortForecast struct {
	Clients        int     `json:"clients"`
	MinSurvivors   int     `json:"min_survivors"`
	CorruptClients int     `json:"corrupt_clients"`
	Share          float64 `json:"share"`
	Surplus        float64 `json:"surplus"`
	NoiseInMean    float64 `json:"noise_in_mean,omitempty"` // 0 if the examples are not known
	// These are fractions of a metric's range, and known only by client.
	FitMetricNoise        float64 `json:"fit_metric_noise,omitempty"`
	EvaluationMetricNoise float64 `json:"evaluation_metric_noise,omitempty"`
}

// A ModelForecast is what a round of training takes.
type ModelForecast struct {
	Values      int     `json:"values"`
	Bits        int     `json:"bits"`
	UploadBytes int     `json:"upload_bytes"`
	Overhead    float64 `json:"overhead"`
}

// NewForecast describes a run of such attempts, and of evaluations by so many clients. It says less
// if Model or Clients is missing, or the plan's Examples.
func NewForecast(a stage.Attempt, evaluators int) (Forecast, error) {
	p := a.Privacy
	f := Forecast{
		Version: forecastVersion, Unit: p.Unit, Rounds: p.Rounds, Epsilon: p.Account().Epsilon(p.Delta), Delta: p.Delta,
		SampleRate: p.Charge(false, 1).SampleRate, Noise: p.Noise, Evaluations: p.Evaluations(), Warnings: []string{},
	}
	units := p.SampleRate * float64(p.Examples)
	if p.Unit == privacy.Client {
		f.ReplacementEpsilon, units = new(p.ReplacementEpsilon()), float64(a.Clients)
	}
	if a.Clients == 0 {
		return f, nil
	}
	least := cmp.Or(a.MinSurvivors, privacy.MinSurvivors(a.Clients, p.CorruptClients))
	if err := cmp.Or(p.CheckCohort(a.Clients, least), p.CheckCohort(evaluators, least)); err != nil {
		return f, err
	}
	f.Cohort = &CohortForecast{
		Clients: a.Clients, MinSurvivors: least, CorruptClients: p.CorruptClients,
		Share: p.Multiplier * p.Surplus(1, least), Surplus: p.Surplus(a.Clients, least),
		FitMetricNoise: p.MetricNoise(false, a.Clients, least), EvaluationMetricNoise: p.MetricNoise(true, evaluators, least),
	}
	f.Warnings = append(f.Warnings, p.EvaluationWarnings(evaluators, least)...)
	if units == 0 {
		return f, nil
	}
	f.Cohort.NoiseInMean = p.Multiplier * f.Cohort.Surplus / units
	if a.Model == nil {
		f.Warnings = append(f.Warnings, p.Warnings(0, a.Clients, least)...)
		return f, nil
	}
	return f, f.addModel(a)
}

func (f *Forecast) addModel(a stage.Attempt) error {
	layout, bits, err := a.PrivateLayout()
	if err != nil {
		return err
	}
	params, err := secagg.Plan(secagg.Config{Length: layout.Len(), Clients: a.Clients, Bits: bits, MinSurvivors: f.Cohort.MinSurvivors})
	if err != nil {
		return err
	}
	f.Model = &ModelForecast{Bits: bits, UploadBytes: params.UploadSize(), Overhead: layout.Overhead()}
	for _, t := range a.Model {
		if t.DType.IsFloat() {
			f.Model.Values += t.Len()
		}
	}
	f.Warnings = append(f.Warnings, layout.Warnings()...)
	return nil
}

// ForecastFlags returns the flags that [ReadForecast] reads, beside [BudgetFlags].
func ForecastFlags() []cli.Flag {
	return []cli.Flag{
		Positive("noise-multiplier", "that which keeps to --epsilon", "find the epsilon of noise that is `Z` times the clipping norm"),
		&cli.IntFlag{Name: "rounds", Value: 20, Usage: "spread the budget over `N` rounds",
			Action: func(_ *cli.Context, n int) error { return require(n >= 1, "rounds", n, "1 or more") }},
		Count("clients-per-round", "--min-survivors", "train `N` clients in each round"),
		Count("min-survivors", "nine in ten of --clients-per-round", "size each client's share of the noise for sums of `N` uploads"),
		Count("evaluate-every", "a tenth of --rounds", "with --dp-metric, pay for an evaluation every `N` rounds"),
		Count("evaluate-clients", "--clients-per-round", "with --dp-metric, evaluate on `N` clients"),
	}
}

// ReadForecast returns the forecast that the flags ask for, with their [Budget]. model may be nil.
func ReadForecast(c *cli.Context, b privacy.Budget, model []tensor.Tensor) (Forecast, error) {
	a := stage.Attempt{Model: model, Clients: cmp.Or(c.Int("clients-per-round"), c.Int("min-survivors"))}
	a.Compact = c.Bool("compact")
	switch a.MinSurvivors = c.Int("min-survivors"); {
	case model != nil && a.Clients == 0:
		return Forecast{}, errors.New("what a model needs depends on the cohort: give --clients-per-round or --min-survivors too")
	case model != nil && b.Unit == privacy.Example && b.Examples == 0:
		return Forecast{}, errors.New("by example, what a model needs depends on the sites' total of examples: give --dp-examples too")
	case a.MinSurvivors > a.Clients:
		return Forecast{}, fmt.Errorf("--min-survivors is %d, but --clients-per-round is only %d", a.MinSurvivors, a.Clients)
	}
	var err error
	if a.Privacy, err = readPlan(c, b); err != nil {
		return Forecast{}, err
	}
	return NewForecast(a, cmp.Or(c.Int("evaluate-clients"), a.Clients))
}

// readPlan returns a plan that may lack its Examples, on which the noise does not depend.
func readPlan(c *cli.Context, b privacy.Budget) (*privacy.Plan, error) {
	z, examples := c.Float64("noise-multiplier"), b.Examples
	if b.Unit == privacy.Example {
		b.Examples = max(examples, 1)
	}
	study := privacy.Study{Rounds: c.Int("rounds"), EvaluateEvery: c.Int("evaluate-every"), CorruptClients: c.Int("corrupt-clients")}
	switch {
	case (z == 0) == (b.Epsilon == 0):
		return nil, errors.New("give either --epsilon, to find the noise, or --noise-multiplier, to find the epsilon")
	case z == 0:
		plan, err := privacy.NewPlan(b, study)
		if err == nil {
			plan.Examples = examples
		}
		return plan, err
	case z < minMultiplier || z > maxMultiplier:
		return nil, fmt.Errorf("--noise-multiplier is %g: use %g to %g", z, minMultiplier, float64(maxMultiplier))
	}
	study.EvaluateEvery = 1
	plan := &privacy.Plan{Budget: b.WithDefaults(), Study: study, Noise: privacy.Noise{Multiplier: z}}
	// A layout wants a budget that a run could have, and takes only the noise from it.
	plan.Epsilon, plan.Examples = min(max(plan.Account().Epsilon(plan.Delta), minEpsilon), maxEpsilon), examples
	return plan, Unused(c, "with --noise-multiplier, which is that of training alone", "dp-metric", "evaluate-every", "evaluate-clients")
}
