package server

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/privacy"
)

const noEvaluation = "none, since under a budget only declared metrics leave a client. To have one, declare it with the budget, as in --dp-metric accuracy=0:1"

var errNoExamples = errors.New("--dp-unit example needs --dp-examples, the training examples that a round's sites have together: it is public, and a figure within a factor of two will do")

// localTraining has the flags that mean nothing where a round is one step, and what takes their place.
var localTraining = [][2]string{
	{trainers.KeyEpochs, "--rounds for more steps"},
	{trainers.KeyBatchSize, "--dp-sample-rate"},
	{trainers.KeyMomentum, "--strategy fedavgm, and --server-momentum"},
	{trainers.KeyClipNorm, "--dp-clip"},
}

func byExample(c *cli.Context) bool { return c.String("dp-unit") == string(privacy.Example) }

// lacksExamples reports whether a budget's examples have yet to be counted.
func lacksExamples(config *fl.ServerConfig) bool {
	return config.Privacy != nil && config.Privacy.Unit == privacy.Example && config.Privacy.Examples == 0
}

// runBudget returns nil for a run without one.
func runBudget(c *cli.Context) (*privacy.Budget, error) {
	if !c.IsSet("epsilon") {
		return nil, command.Needs(c, "--epsilon", "delta", "dp-unit", "dp-clip", "dp-sample-rate", "dp-examples", "dp-metric")
	}
	if c.String("secagg") == "none" {
		return nil, errors.New("--epsilon needs secure aggregation, since each client adds only a share of the noise: leave out --secagg none, or the budget")
	}
	if _, needsUpdates, _ := command.ChooseStrategy(c); needsUpdates != nil {
		return nil, fmt.Errorf("strategy %q needs each client's update, which --epsilon hides: use a strategy such as fedavg", c.String("strategy"))
	}
	if err := command.Unused(c, "with --epsilon, where --dp-clip and --dp-metric say what is sent", "fixed-range", "max-metrics"); err != nil {
		return nil, err
	}
	budget, err := command.Budget(c)
	if err != nil || !byExample(c) {
		return &budget, err
	}
	const when = "has no effect with --dp-unit example, where a round is one step of the server's"
	for _, flag := range localTraining {
		if c.IsSet(flag[0]) {
			return nil, fmt.Errorf("--%s %s: use %s", flag[0], when, flag[1])
		}
	}
	if c.String("strategy") == "fedprox" {
		return nil, fmt.Errorf("--strategy fedprox %s: use fedavg", when)
	}
	return &budget, nil
}
