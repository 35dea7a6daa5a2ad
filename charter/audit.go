package charter

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A Chain follows a verified study's certificates from its first model. Anyone may do so, afterwards.
type Chain struct {
	charter *Charter
	last    verdict
	models  map[hash]int // the last round that gave each
	awaited string       // the charter's verify.from, until the chain has reached it

	// These are of the last certificate. Last names it for [Verify.From].
	Steps, Round int
	Last         string
	// LeastSurvivors is the size of the smallest sum, and Skips counts the steps that each tensor missed
	// on the server's word.
	LeastSurvivors int
	Skips          map[string]int
	// Amended has the other fingerprints under which the committee has certified steps of the study.
	Amended []Digest
}

// NewChain returns a chain without a step.
func (c *Charter) NewChain() (*Chain, error) {
	if !c.Verifies() {
		return nil, errors.New("the charter was made without --verify, so its runs have no certificates")
	}
	return &Chain{charter: c, awaited: c.terms.Verify.From, models: map[hash]int{}, Skips: map[string]int{}}, nil
}

// Add takes the certificate of a later round, which need not be trusted, if it is for the next step.
func (c *Chain) Add(round int, certificate []byte) error {
	if len(certificate) == 0 {
		return breach("verify", "its step has no certificate")
	}
	v, err := c.charter.readCertificate(certificate)
	if errors.Is(err, errOtherCommittee) && c.awaited != "" { // each verdict has the hash of the one before
		err = nil
	}
	switch {
	case err != nil:
		return err
	case int(v.Round) != round:
		return breach("verify", "its certificate is that of round %d", v.Round)
	case v.Previous != c.last.id():
		return breach("verify", "its certificate, of step %d, does not follow from the %s before it: one is missing, or is of another line of models", v.Steps, count(c.Steps, "step"))
	}
	if c.Last = hashText(v.id()); c.Last == c.awaited {
		c.awaited = ""
	}
	if c.Steps == 0 || int(v.Survivors) < c.LeastSurvivors {
		c.LeastSurvivors = int(v.Survivors)
	}
	c.last, c.Steps, c.Round, c.models[v.Model] = v, int(v.Steps), round, round
	for _, name := range v.skipped {
		c.Skips[name]++
	}
	if v.Charter != c.charter.digest && !slices.Contains(c.Amended, v.Charter) {
		c.Amended = append(c.Amended, v.Charter)
	}
	return nil
}

// RoundOf returns the last round whose step gave a model, or 0 for the first model. It refuses any other.
// Call it once the chain is whole.
func (c *Chain) RoundOf(model []tensor.Tensor) (int, error) {
	if c.awaited != "" {
		return 0, breach("verify.from", "the run lacks the certificate %s", c.awaited)
	}
	if round, found := c.models[stage.QuickHash(model)]; found {
		return round, nil
	}
	if c.charter.CheckModel(model, true) == nil {
		return 0, nil
	}
	return 0, fmt.Errorf("it is neither the charter's first model, nor one of the %d that the committee has certified", c.Steps)
}
