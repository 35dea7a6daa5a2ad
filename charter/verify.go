package charter

import (
	"cmp"
	"errors"
	"fmt"
)

// Verify holds the server to the models that follow from the first one. The committee checks each
// round's sum and repeats its step, by the Strategy, Options and Buffers of the [Plan]. A site then
// works only on a model that enough members have certified.
type Verify struct {
	// Failures is the most rounds of the study that may end without a certificate. Each lets the server
	// open a second sum on one model. The default is a tenth of the rounds, and at least 2.
	Failures *int `toml:"failures"`
	// Skips is how often a tensor may keep its values because the server says that its compact sum has
	// wrapped. After that it is no longer sent compactly. It has the same default, and no place in a
	// study that is not compact or has a privacy budget.
	Skips *int `toml:"skips"`
	// From is for an amendment that changes the committee. It is the [Chain.Last] under the earlier terms, and
	// that certificate then holds whoever signed it.
	From string `toml:"from,omitempty"`
}

func (v *Verify) clone() *Verify {
	if v == nil {
		return nil
	}
	cloned := *v
	for _, n := range []**int{&cloned.Failures, &cloned.Skips} {
		if *n != nil {
			*n = new(**n)
		}
	}
	return &cloned
}

// Verifies reports whether the charter has [Terms.Verify]. c may be nil.
func (c *Charter) Verifies() bool { return c != nil && c.terms.Verify != nil }

func (t Terms) mayWrap() bool { return t.Aggregation.Compact && t.Privacy == nil }

// withVerifyDefaults is for terms that have been cloned.
func (t Terms) withVerifyDefaults() Terms {
	if v, usual := t.Verify, max(t.Rounds/10, 2); v != nil {
		t.Plan.Strategy, v.Failures = cmp.Or(t.Plan.Strategy, "fedavg"), cmp.Or(v.Failures, new(usual))
		if t.mayWrap() {
			v.Skips = cmp.Or(v.Skips, new(usual))
		}
	}
	return t
}

func (t Terms) checkVerify() error {
	switch v := t.Verify; {
	case v == nil:
	case len(t.SummedReplies) > 0 || len(t.ClearReplies) > 0 || t.WeightedBy != "":
		return fmt.Errorf("summed-replies, clear-replies and weighted-by are for Flower, and %w", ErrVerifyInFlower)
	case t.Aggregation.Groups != 0:
		return errors.New("groups cannot be verified: the server says which groups have failed, and by dropping them as it likes could steer the model under a certificate. Keep one of the two")
	case *v.Failures < 0 || *v.Failures > maxRounds:
		return fmt.Errorf("verify.failures is %d: use 0 or more", *v.Failures)
	case v.From != "" && !hashPattern.MatchString(v.From):
		return fmt.Errorf(`verify.from is %.80q: give "sha256:" and 64 lower-case hexadecimal digits, as fl-client audit prints them`, v.From)
	case v.Skips != nil && !t.mayWrap():
		return errors.New("verify.skips has no effect, since only a compact round without a privacy budget skips a tensor: leave it out")
	case v.Skips != nil && (*v.Skips < 0 || *v.Skips > maxRounds):
		return fmt.Errorf("verify.skips is %d: use 0 or more", *v.Skips)
	}
	return nil
}

// ErrVerifyInFlower is the reason for which the Flower plugin refuses a charter with [Terms.Verify].
var ErrVerifyInFlower = errors.New("verified rounds do not run in Flower, whose strategies are Python that the committee cannot repeat: " +
	"run the study on fl-server or nfsa.serve, or make its charter without --verify")

func (t Terms) verifyGuarantee() string {
	return fmt.Sprintf("If no site sides with it, sites work only on the first model, or on one that the committee has checked to follow from it, and at most %s may fail.",
		count(*t.Verify.Failures, "round"))
}

func (t Terms) explainVerify() []string {
	lines := []string{
		"A site commits to its upload. The committee checks each sum against the commitments, repeats the step, and certifies the next model and its bounds. " +
			"So every member sees the model and the sums, as the server does.",
		fmt.Sprintf("The server still chooses the survivors. It can open a sum, call its round failed, and subtract another sum on the same model, or keep two lines of models apart: "+
			"once for each of the %s that may fail. A site on its side can steer the model through its own upload.", count(*t.Verify.Failures, "round")),
	}
	if skips := t.Verify.Skips; skips != nil {
		lines = append(lines, fmt.Sprintf("It can have each tensor miss up to %s, on its word that the compact sum has wrapped. "+
			"It has then seen that sum all the same, so for that tensor each skip is worth a failed round to it.", count(*skips, "step")))
	}
	if from := t.Verify.From; from != "" {
		lines = append(lines, "The study goes on from the certificate "+from+", WHOEVER SIGNED IT. Agree only if fl-client audit prints that under the earlier charter.")
	}
	return append(lines, "Which memory a site touches while it commits depends on its update. Keep the server's programs off its machine.")
}

func (p Plan) explainBuffers() string {
	if len(p.Buffers) == 0 {
		return ""
	}
	return fmt.Sprintf(", which only averages the tensors %q", p.Buffers)
}
