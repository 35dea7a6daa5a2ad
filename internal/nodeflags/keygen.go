package nodeflags

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/command"
)

// Keygen returns the command that makes identities.
func Keygen() *cli.Command {
	return &cli.Command{
		Name:  "keygen",
		Usage: "make an identity, and print the roster's line for it",
		Description: `The file is secret and stays at the site. The line is public: send it to whoever keeps the roster.

   fl-client keygen --name site-a >> roster.txt
   fl-client keygen --identity site-a.key --role decryptor`,
		Flags: []cli.Flag{
			command.Text("name", "", "make an identity called `NAME`, one word"),
			command.Text("out", "NAME.key", "save it in the new `FILE`, which only you can read"),
			command.Choice("role", string(fl.RoleClient), "print the line for `ROLE`", string(fl.RoleClient), string(fl.RoleDecryptor)),
			command.Text("identity", "", "make nothing, and print the line for the identity in `FILE`"),
		},
		Action: func(c *cli.Context) error {
			identity, err := makeOrLoadIdentity(c)
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(c.App.Writer, identity.RosterLine(fl.Role(c.String("role"))))
			return err
		},
	}
}

func makeOrLoadIdentity(c *cli.Context) (*fl.Identity, error) {
	if c.IsSet("identity") {
		if err := command.Unused(c, "with --identity", "name", "out"); err != nil {
			return nil, err
		}
		return fl.LoadIdentity(c.String("identity"))
	}
	if !c.IsSet("name") {
		return nil, errors.New("an identity needs a name, as in: fl-client keygen --name site-a")
	}
	identity, err := fl.NewIdentity(c.String("name"))
	if err != nil {
		return nil, err
	}
	path := cmp.Or(c.String("out"), identity.Name()+".key")
	if err := identity.Save(path); err != nil {
		return nil, err
	}
	fmt.Fprintf(c.App.ErrWriter, "The identity is in %s. Keep that file secret, and share only its roster line.\n", path)
	return identity, nil
}
