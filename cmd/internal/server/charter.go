package server

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"

	"github.com/urfave/cli/v2"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/cmd/internal/command"
	"github.com/nfsa-fl/nfsa/cmd/internal/command/settings"
	"github.com/nfsa-fl/nfsa/cmd/internal/display"
	"github.com/nfsa-fl/nfsa/cmd/internal/host"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/stage"
)

// Charter returns the command that makes a charter.
func Charter() *cli.Command {
	return settings.Enable(&cli.Command{
		Name:  "charter",
		Usage: "print the terms of a study, to which every site will hold the server",
		Description: `The first model comes from --init, or is the built-in one for --data. A study of
only --summed-replies needs none. Each call starts a new study: to amend one, edit its
file. --config may be serve's settings file.

   fl-server charter --roster roster.txt --init first.safetensors --rounds 20 > study.charter
   fl-server charter --roster roster.txt --data data/site-0 --server wss://fl.example.org --tls --out run > study.charter`,
		Flags: command.Common(slices.Concat(
			command.Under("Who takes part",
				command.Path("roster", "", "admit the identities in `FILE`, each in its role"),
				&cli.StringSliceFlag{Name: "committee", Usage: "seat the roster's `NAME` on the committee; repeat it for more"},
			),
			command.Under("The server",
				command.Text("server", "any on loopback", "have nodes dial `URL`, and no other"),
				command.Text("certificate", "any that is valid for --server", "have nodes accept only the certificate `PIN`: a fingerprint (sha256:...), or a PEM file"),
				command.Switch("tls", "generate the run's certificate in --out, and have nodes accept only that"),
				command.Path("out", "", "keep that certificate in `DIR`, which will be serve's --out"),
			),
			studyFlags(defaults{
				clientsPerRound: "left to serve", evaluateEvery: "left to serve", evaluateClients: "left to serve",
				decryptors: "the roster's decryptors, or else its first 5 clients", threshold: "more than two thirds",
				minSurvivors: "3, or 2 more than --corrupt-clients; with --epsilon, nine in ten of a cohort",
			}),
			setFlag(),
			command.Under(headingTraining,
				&cli.StringSliceFlag{Name: "free-config", Usage: "let the server set `KEY` of the trainers' config, or a Flower record of that name, as it likes; repeat it for more"},
			),
			command.Under("Flower",
				&cli.StringSliceFlag{Name: "clear-replies", Usage: "let nodes answer messages of `TYPE`, such as query, unmasked; repeat it for more"},
				&cli.StringSliceFlag{Name: "summed-replies", Usage: "let the server have the sum of the replies to queries of `TYPE`, such as query.histogram, for a round each; repeat it for more"},
				command.Text("weighted-by", "num-examples", "weight a node's reply by its metric `KEY`"),
			),
		), "roster", "init", "rounds", "min-survivors", "server", "epsilon", "verify", "groups", "compact"),
		Action: makeCharter,
	}, settings.Names(Serve().Flags)...)
}

func makeCharter(c *cli.Context) error {
	screen := display.NewConsole(c.App.ErrWriter, c.App.ErrWriter)
	if err := cmp.Or(checkCharterable(c), checkVerify(c, true)); err != nil {
		return err
	}
	if !c.IsSet("roster") {
		return errors.New("a charter needs --roster, the file of the lines that fl-client keygen prints")
	}
	if err := checkModelFlags(c); err != nil {
		return err
	}
	config, err := serverConfig(c)
	if err != nil {
		return err
	}
	roster, err := fl.LoadRoster(c.String("roster"))
	if err != nil {
		return err
	}
	if err := useDataShape(c, screen, &config); err != nil {
		return err
	}
	terms := termsOf(c, config)
	terms.Clients, terms.Decryptors = roster.Keys(fl.RoleClient), roster.Keys(fl.RoleDecryptor)
	if terms.Committee.Members, err = chooseCommittee(c, terms); err != nil {
		return err
	}
	generated, err := nameServer(c, screen, &terms.Server)
	if err != nil {
		return err
	}
	study, err := charter.New(terms)
	if err != nil {
		return err
	}
	if err := checkServable(config, study); err != nil {
		return err
	}
	warnings, err := privacyWarnings(study, config.Parameters)
	if err != nil {
		return err
	}
	if generated != nil {
		if err := errors.Join(os.MkdirAll(config.Dir, 0o777), generated.Save()); err != nil {
			return fmt.Errorf("--out: %w", err)
		}
		screen.Field("Certificate", "%s, in %s: give serve the same --out", generated.Fingerprint(), config.Dir)
	}
	if _, err := io.WriteString(c.App.Writer, study.Text()); err != nil {
		return err
	}
	advise(screen, study, warnings)
	return nil
}

// checkCharterable comes before serverConfig, whose advice would be to turn masking off.
func checkCharterable(c *cli.Context) error {
	if c.String("secagg") == "none" {
		return errors.New("--secagg is none, but under a charter every update is masked: leave it out")
	}
	if _, needsUpdates, _ := command.ChooseStrategy(c); needsUpdates != nil && c.Int("groups") == 0 {
		return fmt.Errorf("strategy %q needs each client's update, which a charter hides: use a strategy such as fedavg, or give it the means of --groups", c.String("strategy"))
	}
	return nil
}

// trainingFlags mean nothing to a study that only sums queries.
var trainingFlags = slices.Concat(trainerFlags, command.StrategyOptions(), []string{
	"strategy", "buffers", "compact", "bits", "max-metrics", "fixed-range", "weighted-by", "evaluate-every", "evaluate-clients", "dp-clip", "dp-metric",
})

func checkModelFlags(c *cli.Context) error {
	switch {
	case c.IsSet("summed-replies") && byExample(c):
		return privacy.Budget{Unit: privacy.Example}.CheckQueries()
	case c.IsSet("init") || c.IsSet("data"):
		return nil
	case c.IsSet("summed-replies"):
		return command.Needs(c, "a first model from --init or --data", trainingFlags...)
	}
	return errors.New("a charter needs the first model: give --init, or --data for a built-in one. One for only the sums of Flower's queries needs --summed-replies instead")
}

// checkServable finds now what serve would refuse once the sites have agreed, such as a tensor's name in --buffers.
func checkServable(config fl.ServerConfig, study *charter.Charter) error {
	if config.Parameters == nil {
		return nil
	}
	config.Charter = study
	_, err := fl.NewServer(config)
	return err
}

// termsOf returns the terms of a secure run, but for its roster, its committee's members and its server.
func termsOf(c *cli.Context, config fl.ServerConfig) charter.Terms {
	secure, _ := config.Aggregation.(fl.NFSA)
	options := map[string]float64{}
	for _, name := range command.StrategyOptions() {
		if c.IsSet(name) {
			options[name] = c.Float64(name)
		}
	}
	terms := charter.Terms{
		Rounds:         config.Rounds,
		MinSurvivors:   secure.MinSurvivors,
		CorruptClients: new(c.Int("corrupt-clients")),
		FreeConfig:     c.StringSlice("free-config"),
		ClearReplies:   c.StringSlice("clear-replies"),
		SummedReplies:  c.StringSlice("summed-replies"),
		WeightedBy:     c.String("weighted-by"),
		Privacy:        config.Privacy,
		Verify:         verifyTerms(c),
		Model:          charter.ModelOf(config.Parameters),
		Committee:      charter.Committee{Threshold: secure.Threshold},
		Aggregation: charter.Aggregation{
			Bits: secure.Bits, Packing: secure.Packing, MaxMetrics: secure.MaxMetrics, FixedRange: secure.FixedRange, Compact: secure.Compact,
			Groups: secure.Groups,
		},
		Config: toldTrainers(config),
		Plan: charter.Plan{
			Strategy: plannedStrategy(c, config, options), Options: options, Buffers: config.Buffers, MaxAttackers: secure.MaxAttackers,
			ClientsPerRound: config.ClientsPerRound, EvaluateEvery: config.EvaluateEvery, EvaluateClients: config.EvaluateClients,
		},
	}
	terms.Aggregation.Narrow = terms.MayNarrow() && stage.HasHalves(config.Parameters)
	if config.Parameters == nil && len(terms.SummedReplies) > 0 {
		terms.Model, terms.Plan.Strategy = charter.Model{}, ""
	}
	return terms
}

// toldTrainers returns the trainers' config with what the strategy adds to it.
func toldTrainers(config fl.ServerConfig) fl.Config {
	told := maps.Clone(config.Config)
	if strategy, ok := config.Strategy.(fl.Configurer); ok {
		strategy.Configure(1, told)
	}
	return told
}

// chooseCommittee returns no names for the charter's default.
func chooseCommittee(c *cli.Context, terms charter.Terms) ([]string, error) {
	named, size := c.StringSlice("committee"), c.Int("decryptors")
	switch {
	case size == 0 || size == len(named):
		return named, nil
	case len(named) > 0:
		return nil, fmt.Errorf("--decryptors is %d, but --committee names %d: leave one out", size, len(named))
	}
	eligible := terms.Decryptors
	if len(eligible) == 0 {
		eligible = terms.Clients
	}
	if size > len(eligible) {
		return nil, fmt.Errorf("--decryptors is %d, but the roster has only %d who may serve", size, len(eligible))
	}
	return slices.Sorted(maps.Keys(eligible))[:size], nil
}

// nameServer fills in named. It returns the run's certificate if --tls asks for one, which is yet to be saved.
func nameServer(c *cli.Context, screen *display.Console, named *charter.Address) (generated *host.Certificate, err error) {
	named.URL = c.String("server")
	if !c.Bool("tls") && c.IsSet("out") {
		screen.Field("Note", "--out has no effect without --tls, and the charter is only printed")
	}
	switch {
	case (c.Bool("tls") || c.IsSet("certificate")) && named.URL == "":
		return nil, errors.New("a certificate needs --server, the URL that nodes dial, as in wss://fl.example.org:8443")
	case c.Bool("tls") && c.IsSet("certificate"):
		return nil, errors.New("--tls generates a certificate, and --certificate names one: leave one out")
	case c.Bool("tls") && !c.IsSet("out"):
		return nil, errors.New("--tls needs --out, the run's folder, in which serve will find the certificate")
	case c.Bool("tls") && holdsRun(c.String("out")):
		return nil, fmt.Errorf("--out %s already holds a run, and a new charter starts a new study: choose another folder. "+
			"To go on with that run, edit its charter, of which each site has a copy", c.String("out"))
	case c.Bool("tls"):
		if generated, err = host.RunCertificate(c.String("out")); err == nil {
			named.Certificate = generated.Fingerprint()
		}
	case c.IsSet("certificate"):
		var authority bool
		if named.Certificate, authority, err = host.ReadPin(c.String("certificate")); err != nil {
			return nil, fmt.Errorf("--certificate: %w", err)
		}
		if authority {
			screen.Field("Note", "the server must show that very certificate. If it is your CA's, leave it out here, and give it to each node as --certificate")
		}
	}
	return generated, err
}

// privacyWarnings says now what serve would say of the budget, once it is too late to change it.
func privacyWarnings(study *charter.Charter, model fl.Parameters) ([]string, error) {
	t, plan := study.Terms(), study.Privacy()
	if plan == nil || !t.Trains() {
		return nil, nil
	}
	forecast, err := command.NewForecast(stage.Attempt{
		Privacy: plan, Model: model, Clients: cmp.Or(t.Plan.ClientsPerRound, len(t.Clients)),
		Settings: stage.Settings{Bits: t.Aggregation.Bits, Compact: t.Aggregation.Compact, MinSurvivors: t.MinSurvivors},
	}, cmp.Or(t.Plan.EvaluateClients, len(t.Clients)))
	return forecast.Warnings, err
}

func advise(screen *display.Console, study *charter.Charter, warnings []string) {
	t := study.Terms()
	screen.Charter(study)
	screen.Field("Committee", "%d of %d must answer, so %d may be absent", t.Committee.Threshold, len(t.Committee.Members), t.Committee.MayBeAbsent)
	if len(t.Decryptors) == 0 {
		screen.Field("", "Its members are sites. If those come and go, put separate, steady decryptors on the roster.")
	}
	if warning := sparesWarning(t); warning != "" {
		screen.Paragraph("Warning", warning)
	}
	if t.Server.URL == "" {
		screen.Field("Server", "not named, so nodes join only one on their own machine, or through Flower: see --server")
	}
	if plan := study.Privacy(); plan != nil && len(plan.Metrics) == 0 && t.Trains() {
		screen.Paragraph("Evaluation", noEvaluation)
	}
	for _, warning := range warnings {
		screen.Paragraph("Warning", warning)
	}
	screen.Field("Next", "give the charter to every node, to read with: fl-client charter FILE")
}
