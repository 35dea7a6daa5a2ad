package fl

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"time"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/privacy"
)

// ServerConfig describes a run. Only Rounds is required or, with a Charter, Parameters.
type ServerConfig struct {
	// Charter is what the sites have agreed on, and hold the server to. It fills in Rounds, Config,
	// Aggregation, Privacy, Roster and the cohorts, and a field that contradicts it is an error. Task seeds
	// then follow from it, and not from Seed.
	Charter *charter.Charter

	// Rounds is the number of rounds, failed ones included.
	Rounds int
	// Parameters is the first model. Without it the server asks a client: see [Initializer].
	// The server does not change it.
	Parameters Parameters
	// Config goes to trainers with every task.
	Config Config
	// Seed decides the cohorts and [Task.Seed], so that the same seed and the same clients give
	// the same model. No secret comes from it.
	Seed uint64

	// Aggregation is [NFSA] by default.
	Aggregation Aggregation
	// Privacy makes the run differentially private. Clients then send nothing but a clipped
	// contribution and the budget's metrics, with noise. Without metrics they do not evaluate.
	Privacy *privacy.Budget
	// Strategy is FedAvg by default: the next model is the weighted mean.
	Strategy Strategy
	// Buffers are patterns for the names of float tensors that are averaged, but never stepped by
	// the Strategy. In a pattern, * stands for any text. BatchNorm's statistics are always
	// buffers: *running_mean, *running_var, *moving_mean* and *moving_variance*.
	Buffers []string

	// ClientsPerRound is the size of a cohort. The default is every connected client.
	ClientsPerRound int
	// Enough closes a sum, in training or evaluation, as soon as it has this many uploads. The
	// other clients are told to stop, and are not sampled until they have. It favours the data of
	// fast clients: see [Status.LeftOut]. By default a sum waits for its whole cohort.
	Enough int
	// MinClients is the number of clients that the first round waits for. By default it waits
	// for a cohort, and then until nodes stop arriving.
	MinClients int
	// EvaluateEvery is the number of rounds between evaluations: 1 by default, and with Privacy a
	// tenth of Rounds. The last round always evaluates.
	EvaluateEvery int
	// EvaluateClients is the size of an evaluation's cohort. The default is every connected client.
	EvaluateClients int
	// Evaluator tests the model on data that the server holds, in place of the clients. No privacy
	// budget covers that data.
	Evaluator func(context.Context, Task) (Evaluation, error)
	// Best names the evaluation's metric by which Dir's best.safetensors is chosen. Start it with
	// "min:" or "max:", unless the name tells which is better, as "val_loss" and "accuracy" do.
	Best string
	// StopAfter ends the run once Best, which is then "loss" by default, has not improved in this
	// many evaluations.
	StopAfter int
	// MaxFailures is the number of failed rounds in a row that ends the run. The default is 5.
	MaxFailures int
	// RetryPause is the time between a failed round and the next: 2 seconds by default, and none
	// if negative. It triples with each failure in a row, up to 10 minutes.
	RetryPause time.Duration

	// RoundTimeout is the time that nodes have for one task, from the start of its download to
	// the end of its upload. The default is 10 minutes.
	RoundTimeout time.Duration
	// JoinTimeout is the time that a round waits for enough nodes. The default is an hour.
	JoinTimeout time.Duration
	// IdleTimeout ends a connection that is silent, or that moves less than one 256 KiB chunk of
	// a message, for this long. Keep-alives go out three times as often. The default is a minute.
	IdleTimeout time.Duration
	// MaxUploads is the number of uploads that the server holds in memory at once. The default is
	// what fits in 64 MiB, but 2 to 64, or 1 if even one does not fit. Slow ones go through temporary files in Dir.
	MaxUploads int

	// Dir is the run's folder, which gets the model, the history and a checkpoint after every
	// round. Without it nothing is saved.
	Dir string
	// Resume goes on from Dir's last good checkpoint. Without it, Dir must hold no other run.
	Resume bool

	// Readmit lists clients that a resumed run with [NFSA.Groups] has named, and is to sample again.
	Readmit []string

	// TLS makes the server speak wss://.
	TLS *tls.Config
	// Roster admits only its identities, each in its role.
	Roster *Roster
	// Insecure allows listening beyond loopback without TLS or without a Roster.
	Insecure bool

	// Logger is [slog.Default] by default.
	Logger *slog.Logger
	// OnRound is called after each round has been saved. The next round waits for it. It may call
	// [Server.Model] and [Server.Finish].
	OnRound func(Report)

	plan *privacy.Plan // of Privacy
	goal *bestState    // of Best, without a round
}

// withDefaults returns c checked, and with its defaults filled in.
func (c ServerConfig) withDefaults() (_ ServerConfig, err error) {
	if c.Charter != nil {
		if c, err = c.underCharter(); err != nil {
			return c, err
		}
	}
	if c.Aggregation == nil {
		c.Aggregation = NFSA{}
	}
	if err := c.checkGroups(); err != nil {
		return c, err
	}
	if c, err = c.withPrivacy(); err != nil {
		return c, err
	}
	if c, err = c.withBest(); err != nil {
		return c, err
	}
	c.Config = maps.Clone(c.Config)
	c.EvaluateEvery = cmp.Or(c.EvaluateEvery, 1)
	c.MaxFailures = cmp.Or(c.MaxFailures, 5)
	c.RetryPause = cmp.Or(c.RetryPause, 2*time.Second)
	c.RoundTimeout = cmp.Or(c.RoundTimeout, 10*time.Minute)
	c.JoinTimeout = cmp.Or(c.JoinTimeout, time.Hour)
	c.IdleTimeout = cmp.Or(c.IdleTimeout, time.Minute)
	c.Logger = cmp.Or(c.Logger, slog.Default())

	const most = 1<<31 - 1
	survivors := c.needed(0)
	if err := cmp.Or(
		within("rounds", c.Rounds, 1, most),
		within("clients per round", c.ClientsPerRound, 0, maxCohort),
		within("clients per evaluation", c.EvaluateClients, 0, maxCohort),
		within("uploads that are enough", c.Enough, 0, maxCohort),
		within("evaluations without improvement", c.StopAfter, 0, most),
		within("clients to wait for", c.MinClients, 0, maxCohort),
		within("rounds between evaluations", c.EvaluateEvery, 1, most),
		within("failed rounds in a row", c.MaxFailures, 1, most),
		within("uploads at once", c.MaxUploads, 0, maxCohort),
		within("pause after a failed round", max(c.RetryPause, 0), 0, maxTimeout),
		within("round timeout", c.RoundTimeout, time.Millisecond, maxTimeout),
		within("join timeout", c.JoinTimeout, time.Millisecond, maxTimeout),
		within("idle timeout", c.IdleTimeout, minIdleTimeout, maxTimeout),
		c.Aggregation.check(c.ClientsPerRound),
		c.checkCohort("round", c.ClientsPerRound, survivors),
		c.checkCohort("evaluation", c.EvaluateClients, survivors),
		c.checkEnough(survivors),
		c.checkRoster(),
	); err != nil {
		return c, err
	}
	if c.Resume && c.Dir == "" {
		return c, errors.New("resuming needs the folder of the run")
	}
	if c.Parameters != nil {
		if err := checkModel(c.Parameters); err != nil {
			return c, fmt.Errorf("the first model: %w", err)
		}
	}
	_, err = c.Config.encode()
	return c, err
}

func (c ServerConfig) checkCohort(per string, size, survivors int) error {
	remedy := "lower the least number of survivors"
	if c.Charter != nil {
		remedy = "make the charter with this cohort or a lower min-survivors"
	} else if c.plan != nil {
		remedy += ", which under a privacy budget is by default nine in ten of a round's clients"
	}
	if size != 0 && size < survivors {
		return fmt.Errorf("%d clients per %s can never give the %d survivors that a sum needs: sample more clients, or %s", size, per, survivors, remedy)
	}
	return nil
}

func (c ServerConfig) checkEnough(survivors int) error {
	switch {
	case c.Enough == 0:
	case c.Enough < survivors && c.Charter != nil:
		return fmt.Errorf("enough is %d, but the charter's sums need %d survivors: raise it, or make the charter with a lower min-survivors", c.Enough, survivors)
	case c.Enough < survivors:
		return fmt.Errorf("enough is %d, but a sum needs %d survivors: raise it, or lower the least number of survivors", c.Enough, survivors)
	case c.ClientsPerRound != 0 && c.Enough > c.ClientsPerRound:
		return fmt.Errorf("enough is %d, but a round has only %d clients: sample more than are enough", c.Enough, c.ClientsPerRound)
	}
	return nil
}

// checkRoster refuses a roster on which no round could ever start.
func (c ServerConfig) checkRoster() error {
	if c.Roster == nil {
		return nil
	}
	if listed, needed := c.Roster.count(RoleClient), c.firstCohort(); listed < needed {
		return fmt.Errorf("the roster lists %d clients, and the first round needs %d", listed, needed)
	}
	role := c.Roster.committeeRole()
	if rule := c.Aggregation.committee(); rule != nil && c.Charter == nil && c.Roster.count(role) < rule.threshold {
		return fmt.Errorf("the roster lists %d %ss for the committee, and the threshold is %d", c.Roster.count(role), role, rule.threshold)
	}
	return nil
}

// firstCohort returns the number of clients that the first round waits for.
func (c ServerConfig) firstCohort() int {
	return max(cmp.Or(c.MinClients, c.ClientsPerRound), max(c.groups(), 1)*c.needed(0))
}
