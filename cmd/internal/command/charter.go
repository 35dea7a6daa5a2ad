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
		Flags: []cli.Flag{Path("identity", "", "also confirm that the roster has the identity in `FILE`")},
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
	study, err := fl.LoadCharter(path)
	if err != nil {
		return err
	}
	text := study.Explain()
	if c.IsSet("identity") {
		places, err := placesOnRoster(study, c.String("identity"))
		if err != nil {
			return err
		}
		text += fmt.Sprintf("\nYour identity\n  The roster has its key, as %s.\n", List(places, "and"))
	}
	_, err = io.WriteString(c.App.Writer, text)
	return err
}

// placesOnRoster returns the roles and names under which a charter has the identity at path.
func placesOnRoster(study *charter.Charter, path string) (places []string, err error) {
	identity, err := fl.LoadIdentity(path)
	if err != nil {
		return nil, err
	}
	for _, role := range []charter.Role{charter.RoleClient, charter.RoleDecryptor} {
		if name, err := study.NameOf(identity.Key(), role); err == nil {
			places = append(places, fmt.Sprintf("%s %q", role, name))
		}
	}
	if len(places) == 0 {
		return nil, fmt.Errorf("the charter's roster lacks the key of %q, %v: do not agree to it, and send its author your roster line", identity.Name(), identity.Key())
	}
	return places, nil
}
