package command

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/internal/typedpath"
)

// Audit returns the named program's command that checks a verified run's folder.
func Audit(program string) *cli.Command {
	return &cli.Command{
		Name:      "audit",
		Usage:     "check that a verified run's model follows from its charter, by the committee's certificates",
		ArgsUsage: "RUN",
		Description: fmt.Sprintf(`RUN is the run's folder, or a copy of its history.jsonl and model.safetensors.
It takes no identity. Use the charter whose fingerprint the sites compared.

   %s audit run --charter study.charter`, program),
		Flags: []cli.Flag{Path("charter", "", "hold the run to the charter in `FILE`")},
		Action: func(c *cli.Context) error {
			if c.NArg() != 1 || c.Args().First() == "" {
				return fmt.Errorf("audit takes one RUN, before or after all the flags, as in: %s run --charter study.charter", c.Command.HelpName)
			}
			if !c.IsSet("charter") {
				return errors.New("audit needs --charter, the file that the sites agreed on: a run cannot vouch for itself")
			}
			dir, err := typedpath.Resolve(c.Args().First())
			if err != nil {
				return err
			}
			if regularFile(dir) != nil {
				return fmt.Errorf("%s is a file: give the run's folder, which has history.jsonl and model.safetensors", dir)
			}
			study, err := LoadCharter(c.String("charter"))
			if err != nil {
				return err
			}
			audit, err := fl.AuditRun(dir, study)
			if err != nil {
				return err
			}
			_, err = io.WriteString(c.App.Writer, describeAudit(audit, study))
			return err
		},
	}
}

func describeAudit(audit fl.Audit, study *charter.Charter) string {
	var text strings.Builder
	field := func(label, format string, args ...any) {
		fmt.Fprintf(&text, "%-12s %s\n", label, fmt.Sprintf(format, args...))
	}
	field("Charter", "%s", study.Digest())
	for _, other := range audit.Amended {
		field("Amended", "some steps were certified under other terms of this study: %s", other)
	}
	if audit.Steps == 0 {
		field("Model", "the charter's first: no step has been certified")
		return text.String()
	}
	field("Model", "certified: it follows from the charter's first, and is that of round %d of %d", audit.Round, study.TermsWithoutRoster().Rounds)
	field("Steps", "%d, each the sum of at least %d uploads", audit.Steps, audit.LeastSurvivors)
	field("Certificate", "%s", audit.Last)
	field("Failed", "%d of those rounds, in which the server may still have opened the sum", audit.Round-audit.Steps)
	for _, name := range slices.Sorted(maps.Keys(audit.Skips)) {
		field("Skipped", "%.200q in %d of the steps, on the server's word", name, audit.Skips[name])
	}
	if audit.Best != nil {
		field("Best model", "certified, as that of round %d. That it is the best is the server's word", *audit.Best)
	}
	return text.String()
}
