package command

import (
	"fmt"
	"io"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/typedpath"
)

// Charter returns the named program's command that explains a charter.
func Charter(program string) *cli.Command {
	return &cli.Command{
		Name:      "charter",
		Usage:     "say in plain words what a charter has a site agree to, and print its fingerprint",
		ArgsUsage: "FILE",
		Description: fmt.Sprintf(`Compare the fingerprint with every other site and decryptor before you join.

   %s charter study.charter --identity site-a.key`, program),
		Flags: []cli.Flag{
			Path("identity", "", "also confirm that the roster has the identity in `FILE`, and say how far its ledger has come, and what it has spent"),
			Path("ledger-dir", "the identity's folder", "look for that ledger in `DIR`"),
		},
		Action: func(c *cli.Context) error {
			if c.NArg() != 1 || c.Args().First() == "" {
				return fmt.Errorf("charter takes one FILE, before or after all the flags, as in: %s study.charter", c.Command.HelpName)
			}
			return explainCharter(c, c.Args().First())
		},
	}
}

func explainCharter(c *cli.Context, typed string) error {
	path, err := typedpath.Resolve(typed)
	if err != nil {
		return err
	}
	study, err := LoadCharter(path)
	if err != nil {
		return err
	}
	text := study.Explain()
	if c.IsSet("identity") {
		standing, err := standingUnder(study, c.String("identity"), c.String("ledger-dir"))
		if err != nil {
			return err
		}
		text += "\nYour identity\n" + standing
	} else if err := Unused(c, "without --identity", "ledger-dir"); err != nil {
		return err
	}
	_, err = io.WriteString(c.App.Writer, text)
	return err
}

// standingUnder says in which roles a charter has the identity at path, and whether it is new to it.
// Nothing else tells an amendment from a new study that poses as one, to play its rounds again.
func standingUnder(study *charter.Charter, path, ledgerDir string) (text string, err error) {
	identity, err := LoadIdentity(path)
	if err != nil {
		return "", err
	}
	for _, role := range []fl.Role{fl.RoleClient, fl.RoleDecryptor} {
		name, err := study.NameOf(identity.Key(), charter.Role(role))
		if err != nil {
			continue
		}
		kept, err := fl.ReadLedger(study, identity, role, ledgerDir)
		if err != nil {
			return "", err
		}
		ledger := "It has no ledger for this id, so this is a NEW study, and no amendment."
		if kept.Found {
			ledger = fmt.Sprintf("Its ledger for this study goes on after round %d.", kept.LastRound)
		}
		text += fmt.Sprintf("  The roster has its key, as %s %q. %s\n", role, name, ledger)
		if plan := study.Privacy(); plan != nil && kept.Found && role == fl.RoleClient {
			text += fmt.Sprintf("  It has spent epsilon %.4g of the charter's %g, at delta %g.\n", kept.Epsilon, plan.Epsilon, plan.Delta)
		}
	}
	if text == "" {
		return "", fmt.Errorf("the charter's roster lacks the key of %q, %v: do not agree to it, and send its author your roster line", identity.Name(), identity.Key())
	}
	return text, nil
}
