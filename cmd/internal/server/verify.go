package server

import (
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/cmd/internal/command"
)

func verifyFlags() []cli.Flag {
	const usual = "a tenth of --rounds, and at least 2"
	return command.Under("Verified rounds",
		command.Switch("verify", "under a charter, have the committee check each sum and step, and clients train only on a model that it has certified"),
		command.Whole("verify-failures", usual, "let `N` rounds of the study fail; each lets the server open a second sum on one model"),
		command.Whole("verify-skips", usual, "with --compact, let a tensor miss `N` steps on the server's word; it is then sent in full"),
	)
}

// checkVerify is for a command that has no charter's file. chartered says whether it makes one.
func checkVerify(c *cli.Context, chartered bool) error {
	switch {
	case !c.Bool("verify"):
		return command.Needs(c, "--verify", "verify-failures", "verify-skips")
	case !chartered && c.Command.Name == "simulate":
		return errors.New("--verify needs --chartered: it is a charter that names the committee, the first model and the step to which clients hold the server")
	case !chartered:
		return errors.New("--verify needs a charter, which names the committee, the first model and the step to which clients hold the server: " +
			"make one with fl-server charter --verify, and give it with --charter")
	}
	return checkRepeatable(c)
}

func checkRepeatable(c *cli.Context) error {
	if own := embedding(c).Strategy; own != nil {
		return fmt.Errorf("the committee of a verified study repeats each step, and cannot run your own strategy %q: name a built-in one, or do without --verify", own.Name())
	}
	return nil
}

// verifyTerms returns nil without --verify.
func verifyTerms(c *cli.Context) *charter.Verify {
	if !c.Bool("verify") {
		return nil
	}
	given := func(name string) *int {
		if !c.IsSet(name) {
			return nil
		}
		return new(c.Int(name))
	}
	return &charter.Verify{Failures: given("verify-failures"), Skips: given("verify-skips")}
}

// fixedVerifyFlags is [fixedFlags] for these flags.
func fixedVerifyFlags(v *charter.Verify) map[string]any {
	fixed := map[string]any{"verify": v != nil, "verify-failures": nil, "verify-skips": nil}
	if v != nil {
		fixed["verify-failures"] = *v.Failures
	}
	if v != nil && v.Skips != nil {
		fixed["verify-skips"] = *v.Skips
	}
	return fixed
}
