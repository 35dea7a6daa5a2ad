package fl_test

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	vector "gonum.org/v1/gonum/floats"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/privacy"
)

// features is a set of those in docs/guide/choosing.md.
type features []string

func (f features) has(names ...string) bool {
	return !slices.ContainsFunc(names, func(name string) bool { return !slices.Contains(f, name) })
}

// refusal returns words from each reason for which the set may be refused.
func (f features) refusal() (reasons []string) {
	for other, reason := range map[string]string{
		"privacy": "each would need the whole noise", "verify": "could steer the model",
		"compact": "could wrap its group's sum", "enough": "spread over all groups",
	} {
		if f.has("groups", other) {
			reasons = append(reasons, reason)
		}
	}
	return reasons
}

const (
	featureRounds  = 3
	featureClients = 6
	featureClip    = 0.25 // under the norm of every change
	// By dp-accounting, three rounds at this multiplier spend this epsilon.
	featureMultiplier, featureEpsilon = 0.07, 422.21
)

// Verify is a term of a charter, so no set without one can be written here. The commands refuse those.
func TestEverySetOfFeaturesGivesTheMeanOrIsRefused(t *testing.T) {
	t.Parallel()
	sets := []features{nil}
	for _, name := range []string{"charter", "privacy", "verify", "groups", "compact", "enough"} {
		for _, set := range sets {
			if name != "verify" || set.has("charter") {
				sets = append(sets, append(slices.Clone(set), name))
			}
		}
	}
	for _, set := range sets {
		t.Run(strings.Join(set, "+"), func(t *testing.T) {
			t.Parallel()
			config, s, err := set.configure(t)
			if reasons := set.refusal(); reasons == nil {
				must(0, err)
				set.check(t, set.play(t, config, s))
			} else if err == nil || !slices.ContainsFunc(reasons, func(reason string) bool { return strings.Contains(err.Error(), reason) }) {
				t.Errorf("got %v, want one of %q", err, reasons)
			}
		})
	}
}

// configure returns a run of featureClients and, with enough, one more. The study has only their identities if the set has no charter.
func (f features) configure(t *testing.T) (config fl.ServerConfig, s *study, err error) {
	secure := fl.NFSA{Decryptors: 1, MinSurvivors: featureClients, Compact: f.has("compact")}
	config = fl.ServerConfig{Rounds: featureRounds, Parameters: layer()[:1], MinClients: featureClients, Dir: t.TempDir()}
	if f.has("groups") {
		secure.Groups, secure.MinSurvivors = 2, featureClients/2
	}
	if f.has("privacy") {
		config.Privacy = &privacy.Budget{Epsilon: featureEpsilon, Clip: featureClip}
	}
	if f.has("enough") {
		config.Enough, config.MinClients = featureClients, featureClients+1
	}
	config.Aggregation = secure
	s = newStudy(t, config.MinClients, 1)
	if s.charter = nil; f.has("charter") {
		terms := charter.Terms{
			Rounds: featureRounds, MinSurvivors: secure.MinSurvivors, Model: charter.ModelOf(config.Parameters), Clients: s.terms.Clients, Decryptors: s.terms.Decryptors,
			Privacy: config.Privacy, Aggregation: charter.Aggregation{Compact: secure.Compact, Groups: secure.Groups},
		}
		if f.has("verify") {
			terms.Verify = new(charter.Verify)
		}
		if s.charter, err = charter.New(terms); err != nil {
			return config, s, err
		}
		config.Charter, config.Privacy, config.Aggregation = s.charter, nil, nil
	}
	_, err = fl.NewServer(config)
	return config, s, err
}

// play has client i follow steady with i examples. One beyond featureClients never finishes.
func (f features) play(t *testing.T, config fl.ServerConfig, s *study) []float64 {
	run := serve(t, config)
	decrypt(t, s.node("d1", run.url))
	run.await("the decryptor", func(s fl.Status) bool { return s.Decryptors == 1 })
	for i := 1; i <= config.MinClients; i++ {
		tr := stepper(i)
		tr.fit = func(ctx context.Context, task fl.Task) (fl.Update, error) {
			if i > featureClients {
				<-ctx.Done()
			}
			changes := steady(i, task.Round)
			shift(task.Parameters, func() (x float64) { x, changes = changes[0], changes[1:]; return x })
			return fl.Update{Parameters: task.Parameters, NumExamples: i}, nil
		}
		if i > featureClients {
			tr.evaluate = func(ctx context.Context, _ fl.Task) (fl.Evaluation, error) {
				<-ctx.Done()
				return fl.Evaluation{}, ctx.Err()
			}
		}
		join(t, tr, s.node(fmt.Sprint("c", i), run.url))
	}
	run.finish()
	if f.has("verify") && must(fl.AuditRun(config.Dir, s.charter)).Steps != featureRounds {
		t.Errorf("not every round is certified: %+v", run.reports)
	}
	return floats(run.model[0])
}

// check fails by chance less than once in 1e7, and only with privacy or compact.
func (f features) check(t *testing.T, model []float64) {
	var parts [][]float64 // what each client should have added
	rest := slices.Clone(model)
	for i := 1; i <= featureClients; i++ {
		part := make([]float64, layerValues)
		for round := 1; round <= featureRounds; round++ {
			change, weight := steady(i, round), float64(i)/(featureClients*(featureClients+1)/2)
			if f.has("privacy") {
				weight = featureClip / vector.Norm(change, 2) / featureClients
			} else if f.has("groups") {
				weight = 1.0 / featureClients
			}
			vector.AddScaled(part, weight, change)
		}
		vector.Sub(rest, part)
		parts = append(parts, part)
	}

	// The shares make the whole noise without that of one corrupt client.
	least, most := 0.0, 1e-7
	if f.has("privacy") {
		noise := featureMultiplier * featureClip * math.Sqrt(featureRounds*featureClients/(featureClients-1.0)) / featureClients
		least, most = noise*(1-6/math.Sqrt(2*layerValues)), noise*(1+6/math.Sqrt(2*layerValues)+privacy.FineEnough)
	}
	if f.has("compact") {
		most += 0.2 * vector.Norm(model, 2) / math.Sqrt(layerValues)
	}
	got := vector.Norm(rest, 2) / math.Sqrt(layerValues)
	if got < least || got > most {
		t.Errorf("the model is %g from the mean, want %g to %g", got, least, most)
	}
	// Noise hides little along any one direction, so a client that was lost shows there.
	for k, part := range parts {
		if along := vector.Dot(rest, part) / vector.Norm(part, 2); math.Abs(along) > 6.5*most {
			t.Errorf("client %d's part of size %g is off by %g", k+1, vector.Norm(part, 2), along)
		}
	}
}
