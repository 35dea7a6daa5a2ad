package command

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/fl"
)

// Keygen returns the named program's command that makes identities.
func Keygen(program string) *cli.Command {
	return &cli.Command{
		Name:  "keygen",
		Usage: "make an identity, and print the roster's line for it",
		Description: fmt.Sprintf(`The file is secret and stays at the site. The line is public: send it to
whoever keeps the roster.

   %s keygen --name site-a >> roster.txt
   %[1]s keygen --identity site-a.key --role decryptor`, program),
		Flags: []cli.Flag{
			Text("name", "", "make an identity called `NAME`, one word"),
			Path("out", "NAME.key", "save it in the new `FILE`, which only you can read"),
			Choice("role", string(fl.RoleClient), "print the line for `ROLE`", string(fl.RoleClient), string(fl.RoleDecryptor)),
			Path("identity", "", "make nothing, and print the line for the identity in `FILE`"),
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
		if err := Unused(c, "with --identity", "name", "out"); err != nil {
			return nil, err
		}
		return LoadIdentity(c.String("identity"))
	}
	if !c.IsSet("name") {
		return nil, fmt.Errorf("an identity needs a name, as in: %s --name site-a", c.Command.HelpName)
	}
	identity, err := fl.NewIdentity(c.String("name"))
	if err != nil {
		return nil, err
	}
	if !c.IsSet("out") && strings.ContainsAny(identity.Name(), `/\:`) {
		return nil, fmt.Errorf("name %q makes no file's name: say where the identity goes with --out", identity.Name())
	}
	path := cmp.Or(c.String("out"), identity.Name()+".key")
	if err := identity.Save(path); errors.Is(err, fs.ErrExist) {
		return nil, fmt.Errorf("%s exists, and no file is replaced: print its roster line again with %s, or choose another --name or --out",
			path, Line(append(strings.Fields(c.Command.HelpName), "--identity", path, "--role", c.String("role"))))
	} else if err != nil {
		return nil, err
	}
	fmt.Fprintf(c.App.ErrWriter, "The identity is in %s. Keep that file secret, and share only its roster line.\n", path)
	return identity, nil
}
