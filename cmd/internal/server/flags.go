package server

import (
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/cmd/internal/trainers"
	"github.com/nfsa-fl/nfsa/models"
)

const (
	headingTraining = "Model and training"
	headingRounds   = "Rounds"
	headingSecure   = "Secure aggregation"
)

// defaults holds what differs between charter, serve and simulate in the flags that they share. Apart from
// logLevel, the fields are text for --help.
type defaults struct {
	data, clientsPerRound, evaluateEvery, evaluateClients, decryptors, threshold, minSurvivors, roundTimeout, logLevel string
}

// studyFlags say what is trained and how, which is what a charter can fix.
func studyFlags(d defaults) []cli.Flag {
	return slices.Concat(
		command.Under(trainers.DataCategory,
			command.Path("data", d.data, "read the data in `DIR`: LEAF JSON, IDX, CIFAR-10 or text files"),
		),
		trainers.DataFlags(),
		command.Under(headingTraining,
			command.Text("model", "the one that suits the data", "train the built-in model `NAME`: "+command.List(models.Names(), "or")),
			command.Path("init", "", "start from the weights at `PATH`: safetensors, .npz, or a folder from Hugging Face or a run"),
			command.Count("local-epochs", "the model's own", "have each client pass `N` times over its data in a round"),
			command.Count("batch-size", "the model's own", "train on `N` samples at a time"),
			command.Positive("lr", "the model's own", "train at the learning rate `X`; with --dp-unit example, the server's step, by default 0.5"),
			command.Fraction("momentum", "the model's own", "train with the momentum `X`"),
			&cli.Float64Flag{Name: "clip-norm", DefaultText: "the model's own", Usage: "scale longer gradients down to the length `X`; 0 for never"},
		),
		command.Under(headingRounds,
			&cli.IntFlag{Name: "rounds", Value: 20, Usage: "run `N` rounds in all"},
			&cli.Uint64Flag{Name: "seed", Usage: "draw cohorts, first weights and batches from `N`; no secret comes from it"},
			command.Count("clients-per-round", d.clientsPerRound, "train `N` clients in each round"),
			command.Count("evaluate-every", d.evaluateEvery, "evaluate every `N` rounds, and after the last"),
			command.Count("evaluate-clients", d.evaluateClients, "evaluate on `N` clients"),
		),
		command.Under(headingSecure,
			command.Choice("secagg", "nfsa", "add the updates up by `STAGE`", "nfsa", "none"),
			command.Switch("compact", "move about a quarter of the bytes, at the price of an exact mean: 8 bits a value go up, and 4 come down"),
			command.Count("bits", "32, or 16 to 19 for a large 16-bit model; with --epsilon, the least that will do", "sum each value in `N` bits, from 4 to 32: fewer mean smaller uploads and less precision"),
			command.Count("decryptors", d.decryptors, "form a committee of `N`"),
			command.Count("threshold", d.threshold, "unmask a sum with `N` answers; as many decryptors must collude to unmask a client"),
			command.Count("min-survivors", d.minSurvivors, "fail a round that has fewer than `N` uploads"),
			command.Count("packing", "none", "cut the traffic of 20 or more --decryptors `N` times, at the price of a higher threshold: 2, 4, 8, 16 or 32"),
			command.Count("max-metrics", "64, growing as needed", "leave room for `N` metrics in an upload"),
			command.Positive("fixed-range", "bounds follow the updates", "use the one bound `X` for every round and tensor"),
		),
		groupFlags(),
		command.BudgetFlags(),
		verifyFlags(),
		command.Under("Strategy", append(command.StrategyFlags(),
			&cli.StringSliceFlag{Name: "buffers", Usage: "only average the tensors whose names match `PATTERN`, as with BatchNorm's statistics; * is any text"},
		)...),
	)
}

// runFlags are all that serve and simulate share.
func runFlags(d defaults) []cli.Flag {
	d.threshold, d.minSurvivors = "a majority", "3; 1 with --secagg none; with --epsilon, nine in ten of a cohort"
	return slices.Concat(
		studyFlags(d),
		readmitFlag(),
		command.Under(headingRounds,
			command.Count("enough", "the whole cohort", "close a round or an evaluation as soon as `N` uploads are in, and tell the other clients to stop"),
			command.Text("best", "", "keep the model whose evaluation has the best `METRIC`, such as accuracy, loss or max:my-score"),
			command.Count("stop-after", "", "end the run when --best, by default loss, has not improved in `N` evaluations"),
			command.Count("max-failures", "5", "end the run after `N` failed rounds in a row"),
			command.Duration("round-timeout", d.roundTimeout, "give nodes the `TIME` for one task"),
		),
		command.Under(command.Output,
			command.Path("out", "a new folder under runs/", "keep the model, history, report and checkpoints in `DIR`"),
			command.Switch("resume", "go on from the last checkpoint in --out, with that run's flags for those left out"),
			command.Address("status", "", host.DefaultStatus+", or a free port",
				"serve the status page, /metrics and /healthz at `ADDRESS`, or not if it is "+host.StatusOff, host.StatusOff),
		),
		command.Under(command.Output, command.LogFlags(d.logLevel)...),
	)
}

func setFlag() []cli.Flag {
	return command.Under(headingTraining,
		&cli.GenericFlag{Name: "set", Value: settings.Table{}, Usage: "pass `KEY=VALUE` on to trainers in their config; repeat it for more"},
	)
}
