package fl

import (
	"cmp"
	"context"
	"fmt"

	"github.com/nfsa-fl/nfsa/stage"
)

// An Aggregation is the stage that adds up the clients' updates: [NFSA] or [Plain].
type Aggregation interface {
	name() string
	minSurvivors() int
	// check refuses settings that cannot work. cohort is 0 if its size is not yet known.
	check(cohort int) error
	// committee returns nil for a stage that needs none.
	committee() *committeeRule
	// sum puts a task to its cohort, fills in its report, and returns the survivors' mean.
	sum(ctx context.Context, r *run, t *tally) (Parameters, error)
}

// NFSA is secure aggregation: the server learns only the sum over a round's survivors. Its zero
// value holds safe defaults.
type NFSA struct {
	// Bits is the width of the slot that holds one value's sum, from 4 to 32 (the default).
	// Narrower slots mean smaller uploads and less precision. A large model of 16-bit floats takes
	// about 17 by default, and a run with a privacy budget the least that costs under 1% of noise.
	Bits int
	// Decryptors is the size of a full committee. The default is 5, or fewer if fewer nodes can
	// serve. The committee is drawn from the nodes that joined with [Decrypt] or, where none do,
	// from the clients.
	Decryptors int
	// Threshold is the number of answers that unmask a sum, and so the number of decryptors that
	// must collude with the server to unmask a single update. It must be a majority of the
	// committee, and by default is the least one. It never falls during a run.
	Threshold int
	// Packing, which is 2, 4, 8, 16 or 32, shortens uploads in committees of 20 or more
	// Decryptors. The price is a gap: Packing-1 more answers are needed than decryptors who
	// must collude, and Threshold is at least Decryptors/2 + Packing. By default there is none.
	Packing int
	// MinSurvivors is the least number of uploads in a sum: 3 by default, and at least 2. Under
	// a privacy budget the default is nine in ten of the cohort, and a lower one costs more noise.
	MinSurvivors int
	// CorruptClients is the number of clients whose share of a budget's noise the server may know.
	// The default is 1, since every client knows its own.
	CorruptClients *int
	// MaxMetrics is the number of metrics that an upload has room for. By default that is 64,
	// and grows after a round that needed more.
	MaxMetrics int
	// FixedRange replaces the bounds that follow the updates with one fixed bound on a client's
	// examples times its change to a value.
	FixedRange float64
	// Compact moves far fewer bytes, and the model is then no longer the exact mean. Large tensors
	// go up in about 8 bits a value, and each step of the model is rounded to 4, whose error is
	// carried into the next. It takes the place of FixedRange and, without a privacy budget, of Bits.
	// Clients of a release without it are refused.
	Compact bool

	// Groups deals each cohort into so many groups, anew and at random, each with a sum of its own over
	// at least MinSurvivors. The server then sees every group's mean, and all clients weigh the same.
	// A group that fails its checks costs only itself, and a client whose groups keep failing is named
	// and sampled no more. It rules out Compact, a privacy budget and [ServerConfig.Enough].
	Groups int
	// MaxAttackers is the most clients in one cohort that spoil their groups: 2 by default. Up to that
	// many, the chance of naming any innocent client is under 1 in 1,000. More take longer to name.
	MaxAttackers int
	// Strategy, which needs Groups, takes the groups' means in place of single updates.
	Strategy UpdateStrategy
}

func (NFSA) name() string { return "nfsa" }

func (a NFSA) minSurvivors() int { return cmp.Or(a.MinSurvivors, stage.DefaultMinSurvivors) }

func (a NFSA) settings() stage.Settings {
	return stage.Settings{
		Bits: a.Bits, Threshold: a.Threshold, Packing: a.Packing,
		MinSurvivors: a.minSurvivors(), MaxMetrics: a.MaxMetrics, FixedRange: a.FixedRange, Compact: a.Compact,
	}
}

func (a NFSA) committee() *committeeRule {
	switch {
	case a.Decryptors != 0:
		return &committeeRule{size: a.Decryptors, threshold: cmp.Or(a.Threshold, stage.Threshold(a.Decryptors, a.Packing))}
	case a.Threshold != 0:
		return &committeeRule{size: min(max(stage.DefaultDecryptors, a.Threshold), 2*a.Threshold-1), threshold: a.Threshold}
	}
	return &committeeRule{size: stage.DefaultDecryptors}
}

func (a NFSA) check(cohort int) error {
	if err := a.settings().Check(); err != nil {
		return err
	}
	if a.Packing > 1 && a.Decryptors == 0 {
		return fmt.Errorf("packing of %d is for large committees: give the number of decryptors too", a.Packing)
	}
	rule, settings := a.committee(), a.settings()
	settings.Threshold = rule.threshold
	return settings.CheckFor(rule.size, cohort)
}

// Plain is no secure aggregation: the server sees every client's update, examples and metrics.
// Reports and the commands call it "none". Clients beyond loopback take part only with
// [NodeConfig.AllowPlain].
type Plain struct {
	// Strategy replaces the weighted mean. The server then holds a whole round's updates at once.
	Strategy UpdateStrategy
	// MinSurvivors is the least number of updates in a round. The default is 1.
	MinSurvivors int
}

func (Plain) name() string { return "none" }

func (a Plain) minSurvivors() int { return cmp.Or(a.MinSurvivors, 1) }

func (Plain) committee() *committeeRule { return nil }

func (a Plain) check(int) error {
	if a.MinSurvivors < 0 {
		return fmt.Errorf("the least number of survivors is %d: it cannot be negative", a.MinSurvivors)
	}
	return nil
}
