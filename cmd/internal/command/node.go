package command

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/address"
)

const headingPins = "Pins, for a run without a charter"

// ClientFlags returns new flags for a command that calls [fl.Join].
func ClientFlags() []cli.Flag {
	return slices.Concat(nodeFlags("upload only if the whole committee is on the roster in `FILE`"), capFlags(), Under(headingPins,
		Count("min-threshold", "with --roster, a majority of its committee", "upload only if unmasking takes at least `N` decryptors"),
		Switch("allow-plain", "send unmasked updates to a server that runs with --secagg none"),
	))
}

// DecryptorFlags returns new flags for a command that calls [fl.Decrypt].
func DecryptorFlags() []cli.Flag {
	return Common(nodeFlags("answer only if every survivor is on the roster in `FILE`"), "server", "charter", "identity")
}

func nodeFlags(rosterUsage string) []cli.Flag {
	return slices.Concat(
		Under("This node",
			Path("charter", "", "hold the server to the terms in `FILE`, which also name the server and this node"),
			Path("ledger-dir", "that of --identity", "record the rounds and the privacy spent in `DIR`, which must last"),
			&cli.StringFlag{Name: "server", Value: address.Default, DefaultText: "the charter's, else " + address.Default, Usage: "join the server at `URL`"},
			Text("certificate", "any that the system trusts",
				"accept only the certificate `PIN`: a fingerprint (sha256:...), or a PEM file with the server's or its CA's"),
			Path("identity", "a throwaway one", "prove who this node is with the `FILE` from keygen"),
			Text("name", "the identity's, else a built-in shard's, else a random one", "go by `NAME` in cohorts, logs and reports"),
			Duration("patience", "1h", "keep trying to reach the server for the `TIME`"),
		),
		Under(headingPins,
			Path("roster", "", rosterUsage),
			Count("min-survivors", "2", "take part only in sums of at least `N` uploads"),
		),
		Under(Output, LogFlags("info")...),
	)
}

// NodeConfig returns what the flags of [ClientFlags] or [DecryptorFlags] say, with the files they name loaded.
func NodeConfig(c *cli.Context) (config fl.NodeConfig, err error) {
	config = fl.NodeConfig{
		Server:       c.String("server"),
		Certificate:  c.String("certificate"),
		Name:         c.String("name"),
		LedgerDir:    c.String("ledger-dir"),
		MinThreshold: c.Int("min-threshold"),
		MinSurvivors: c.Int("min-survivors"),
		AllowPlain:   c.Bool("allow-plain"),
		UploadAfter:  c.Duration("upload-after"),
		Patience:     c.Duration("patience"),
		Logger:       Logger(c, c.App.ErrWriter),
	}
	if config.Cap, err = readCap(c); err != nil {
		return config, err
	}
	if c.IsSet("charter") {
		if config.Charter, err = LoadCharter(c.String("charter")); err != nil {
			return config, err
		}
		if !c.IsSet("server") {
			config.Server = ""
		}
	}
	if c.IsSet("identity") {
		if config.Identity, err = LoadIdentity(c.String("identity")); err != nil {
			return config, err
		}
	}
	if err := cmp.Or(checkRole(c, config), checkUnit(c, config)); err != nil {
		return config, err
	}
	if c.IsSet("roster") {
		config.Roster, err = fl.LoadRoster(c.String("roster"))
	}
	return config, err
}

// checkRole tells a node that the charter does not list for this command what to do instead.
func checkRole(c *cli.Context, config fl.NodeConfig) error {
	if config.Charter == nil || config.Identity == nil {
		return nil
	}
	role, other, instead := charter.RoleClient, charter.RoleDecryptor, "it is a decryptor's, so use the command decrypt"
	if c.Command.Name == "decrypt" {
		role, other, instead = other, role, "it is a client's, and a client that is on the committee serves there while it trains"
	}
	_, err := config.Charter.NameOf(config.Identity.Key(), role)
	if err == nil {
		return nil
	}
	if _, unlisted := config.Charter.NameOf(config.Identity.Key(), other); unlisted != nil {
		instead = "check that this is the latest charter, or have its author amend it with your roster line"
	}
	return fmt.Errorf("%q: %w: %s", config.Identity.Name(), err, instead)
}

// checkUnit names the flag that --max-epsilon lacks. A site must choose the weaker unit itself.
func checkUnit(c *cli.Context, config fl.NodeConfig) error {
	if plan := config.Charter.Privacy(); plan != nil && config.Cap != nil && plan.Unit != config.Cap.Unit && !c.IsSet("dp-unit") {
		return fmt.Errorf("under this charter, %w: if that is enough for the site, add --dp-unit %s", config.Cap.Covers(plan), plan.Unit)
	}
	return nil
}
