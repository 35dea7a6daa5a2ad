package server

import (
	"errors"
	"fmt"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/fl"
)

const headingGroups = "Groups"

func groupFlags() []cli.Flag {
	return command.Under(headingGroups,
		command.Count("groups", "one sum", "deal each cohort into `G` groups, whose sums the server sees: a bad client then spoils only its own, and all clients weigh the same"),
		command.Count("max-attackers", "2", "allow for `N` clients in a cohort that spoil their groups, when naming those that do"),
	)
}

func readmitFlag() []cli.Flag {
	return command.Under(headingGroups,
		&cli.StringSliceFlag{Name: "readmit", Usage: "with --resume, sample the client `NAME` again, which the run has named; repeat it for more"},
	)
}

func attackFlags() []cli.Flag {
	return command.Under("Attacks",
		command.Count("attackers", "none", "have `N` clients attack, and draw them into every cohort until they are named"),
		command.Choice("attack", host.AttackSignFlip, "have them send `KIND`: their change times -10, a million more in every value, or random residues",
			host.AttackSignFlip, host.AttackHuge, host.AttackNoise),
	)
}

// robustOptions tune the strategies that take the means of groups.
var robustOptions = []string{"beta", "num-malicious-nodes"}

// plannedStrategy names a run's strategy for a charter's plan, and adds a robust one's option to options.
func plannedStrategy(c *cli.Context, config fl.ServerConfig, options map[string]float64) string {
	secure, _ := config.Aggregation.(fl.NFSA)
	if secure.Strategy == nil {
		return config.Strategy.Name()
	}
	for _, name := range robustOptions {
		if c.IsSet(name) {
			options[name] = c.Float64(name)
		}
	}
	return secure.Strategy.Name()
}

// sparesWarning says what a committee that is too small for groups leaves open.
func sparesWarning(t charter.Terms) string {
	const remedy = "seat 7 members, or lower --threshold"
	switch spares := t.Committee.MayBeAbsent; {
	case t.Aggregation.Groups == 0 || spares >= 2:
		return ""
	case spares == 1:
		return "with one member to spare, a dishonest one can lose whichever groups it likes, and while one is absent no client can be named: " + remedy
	}
	return "with no member to spare, a dishonest one can spoil any group, and no client can be named: " + remedy
}

// corrupt makes attackers of a simulation's clients, if the flags ask for any.
func corrupt(c *cli.Context, h *host.Host, nodes *host.Simulation) (err error) {
	attackers, attack := c.Int("attackers"), c.String("attack")
	switch {
	case attackers == 0:
		return command.Needs(c, "--attackers", "attack")
	case h.Config.Privacy != nil:
		return errors.New("--attackers cannot be simulated under a privacy budget: leave out --epsilon")
	case attack == host.AttackNoise && c.String("secagg") == "none":
		return errors.New("--attack noise spoils a masked upload, and with --secagg none there is none: use another attack")
	case attackers > h.Config.ClientsPerRound:
		return fmt.Errorf("--attackers is %d, but a round has only %d clients", attackers, h.Config.ClientsPerRound)
	}
	if h.Planted, err = nodes.Corrupt(attackers, attack); err == nil {
		h.Console.Paragraph("Attackers", attack+", by "+strings.Join(h.Planted, ", "))
	}
	return err
}
