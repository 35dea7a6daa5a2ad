package server

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/scalar"
	"github.com/nfsa-fl/nfsa/privacy"
)

// charteredConfig is serverConfig under --charter. It takes all that the charter fixes out of kept,
// which would otherwise contradict an amended one on --resume.
func charteredConfig(c *cli.Context, kept settings.Values) (config fl.ServerConfig, err error) {
	study, err := command.LoadCharter(c.String("charter"))
	if err != nil {
		return config, err
	}
	terms := study.Terms()
	if !terms.Trains() {
		return config, errors.New("the charter has no model, so it allows no training: its sums of queries run in Flower")
	}
	if err := checkRepeatable(c); err != nil && study.Verifies() {
		return config, err
	}
	if own := embedding(c).Strategy; own != nil {
		if planned := terms.Plan.Strategy; planned != "" && planned != own.Name() {
			return config, fmt.Errorf("the strategy is %q, but the charter has %q: use that, or amend the strategy in the charter's plan", own.Name(), planned)
		}
		terms.Plan.Strategy, terms.Plan.Options = "", nil // no flag stands for it
	}
	fixed, err := fixedFlags(terms)
	if err != nil {
		return config, err
	}
	for _, name := range slices.Sorted(maps.Keys(fixed)) {
		if err := fixFlag(c, name, fixed[name]); err != nil {
			return config, err
		}
		delete(kept, name)
	}
	delete(kept, "roster")
	if err := checkCharterable(c); err != nil {
		return config, err
	}
	if config, err = serverConfig(c); err != nil {
		return config, err
	}
	if err := checkTrainerConfig(c, config.Config, terms); err != nil {
		return config, err
	}
	for key, value := range terms.Config {
		config.Config[key] = value
		if set, ok := kept["set"].(settings.Table); ok {
			delete(set, key)
		}
		if slices.Contains(trainerFlags, key) {
			delete(kept, key)
		}
	}
	if err := study.CheckSettings(toldTrainers(config)); err != nil {
		return config, fmt.Errorf("the charter's plan does not fit its config, because %w", err)
	}
	config.Charter, config.Privacy = study, terms.Privacy
	return config, nil
}

// fixedFlags returns the value of each flag that the terms fix, which is nil if it must be left out.
func fixedFlags(t charter.Terms) (map[string]any, error) {
	fixed := map[string]any{
		"rounds": t.Rounds, "secagg": "nfsa", "bits": unlessZero(t.Aggregation.Bits), "packing": t.Aggregation.Packing,
		"fixed-range": unlessZero(t.Aggregation.FixedRange), "compact": t.Aggregation.Compact, "corrupt-clients": *t.CorruptClients,
		"decryptors": len(t.Committee.Members), "threshold": t.Committee.Threshold, "min-survivors": t.MinSurvivors,
		"groups": unlessZero(t.Aggregation.Groups),
	}
	maps.Copy(fixed, fixedVerifyFlags(t.Verify))
	b := cmp.Or(t.Privacy, new(privacy.Budget))
	maps.Copy(fixed, map[string]any{
		"epsilon": unlessZero(b.Epsilon), "delta": unlessZero(b.Delta), "dp-unit": unlessZero(string(b.Unit)), "dp-clip": unlessZero(b.Clip),
		"dp-sample-rate": unlessZero(b.SampleRate), "dp-examples": unlessZero(b.Examples), "dp-metric": metricWords(b.Metrics),
	})
	if b.Unit == privacy.Example {
		fixed[trainers.KeyLR] = b.LearningRate
	}
	for name, n := range map[string]int{
		"max-metrics": t.Aggregation.MaxMetrics, "clients-per-round": t.Plan.ClientsPerRound,
		"evaluate-every": t.Plan.EvaluateEvery, "evaluate-clients": t.Plan.EvaluateClients, "max-attackers": t.Plan.MaxAttackers,
	} {
		if n != 0 {
			fixed[name] = n
		}
	}
	if t.Plan.Strategy != "" {
		fixed["strategy"], fixed["buffers"] = t.Plan.Strategy, nil
		for _, name := range append(command.StrategyOptions(), robustOptions...) {
			fixed[name] = nil
		}
	}
	if len(t.Plan.Buffers) > 0 {
		fixed["buffers"] = t.Plan.Buffers
	}
	for _, name := range slices.Sorted(maps.Keys(t.Plan.Options)) {
		if !slices.Contains(command.StrategyOptions(), name) && !slices.Contains(robustOptions, name) {
			return nil, fmt.Errorf("the charter gives its strategy the option %.80q, and fl-server has only %s", name, command.List(command.StrategyOptions(), "and"))
		}
		fixed[name] = t.Plan.Options[name]
	}
	return fixed, nil
}

func unlessZero[T comparable](value T) any {
	if value == *new(T) {
		return nil
	}
	return value
}

// metricWords returns the values of --dp-metric that declare metrics, or nil for none.
func metricWords(metrics map[string]privacy.Range) any {
	var words []string
	for _, name := range slices.Sorted(maps.Keys(metrics)) {
		words = append(words, name+"="+metrics[name].String())
	}
	if words == nil {
		return nil
	}
	return words
}

// fixFlag gives a flag the charter's value, unless it was given another.
func fixFlag(c *cli.Context, name string, chartered any) error {
	given := c.Value(name)
	switch name {
	case "buffers":
		given = c.StringSlice(name)
	case "num-malicious-nodes": // a charter's options are all floats
		given = c.Float64(name)
	case "dp-metric":
		metrics, err := command.DeclaredMetrics(c)
		if err != nil {
			return err
		}
		given = metricWords(metrics)
	}
	switch _, isList := chartered.([]string); {
	case c.IsSet(name) && word(given) != word(chartered):
		return contradiction("--"+name, given, chartered)
	case chartered == nil || isList: // the server takes its lists from the charter
		return nil
	}
	return c.Set(name, fmt.Sprint(chartered))
}

func checkTrainerConfig(c *cli.Context, given fl.Config, terms charter.Terms) error {
	for _, key := range slices.Sorted(maps.Keys(given)) {
		flag := "--set " + key
		if slices.Contains(trainerFlags, key) && c.IsSet(key) {
			flag = "--" + key
		}
		if word(given[key]) != word(terms.Config[key]) && !slices.Contains(terms.FreeConfig, key) {
			return contradiction(flag, given[key], terms.Config[key])
		}
	}
	return nil
}

func contradiction(flag string, given, chartered any) error {
	return fmt.Errorf("%s is %s, but the charter has %s: leave it out, or amend the charter", flag, word(given), word(chartered))
}

// word writes values alike only if they are equal. Trainers tell 1 from 1.0, and so does a charter.
func word(value any) string {
	switch v := value.(type) {
	case nil:
		return "none"
	case string, []string:
		return fmt.Sprintf("%q", v)
	case float64:
		return scalar.Float(v)
	}
	return fmt.Sprint(value)
}

// checkFirstModel says what to give, which the server's own check cannot know.
func checkFirstModel(c *cli.Context, config fl.ServerConfig) error {
	const advice = "give the --init, or the --data and --seed, that the charter was made with"
	switch {
	case config.Charter == nil || config.Parameters == nil && config.Resume:
		return nil
	case config.Parameters == nil:
		return fmt.Errorf("under a charter no client is asked for the first model: %s", advice)
	}
	source := fmt.Sprintf("the model for --data and --seed %d", config.Seed)
	if embedding(c).Model != nil {
		source = "this model"
	} else if c.IsSet("init") {
		source = "--init " + c.String("init")
	}
	if err := config.Charter.CheckModel(config.Parameters, true); err != nil {
		return fmt.Errorf("%s cannot be the first, because %w: %s", source, err, advice)
	}
	return nil
}
