package charter

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"slices"

	"github.com/nfsa-fl/nfsa/privacy"
	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A Standing is how far a verified study has come. The server keeps it with the model, and shows it
// with each task. The zero value is that of the first model.
type Standing struct {
	Certificate []byte `json:"certificate,omitempty"`
	Bounds      []byte `json:"bounds,omitempty"` // what the next round's follow from
}

// bounds are a [Standing]'s, as JSON.
type bounds struct {
	Ranges quantize.Ranges `json:"ranges,omitempty"`
	Norm   privacy.Norm    `json:"norm,omitzero"`
	Skips  map[string]int  `json:"skips,omitempty"` // so far, by tensor
}

// A footing is a Standing that has been read, together with its model.
type footing struct {
	verdict
	bounds bounds
	model  hash
}

// footingOf reads a standing, given its certificate's verdict.
func footingOf(v verdict, s Standing, model []tensor.Tensor) (f footing, err error) {
	f = footing{verdict: v, model: stage.QuickHash(model)}
	switch {
	case v.Steps == 0 && len(s.Bounds) == 0:
		return f, nil
	case sha256.Sum256(s.Bounds) != v.Bounds:
		return f, breach("verify", "the ranges are not those that were certified after %s", count(int(v.Steps), "step"))
	}
	if err := json.Unmarshal(s.Bounds, &f.bounds); err != nil {
		return f, fmt.Errorf("the certified ranges are from a later release: %s", printable(err.Error()))
	}
	return f, nil
}

// checkStanding holds a standing and a model, which need not be trusted, against each other.
func (c *Charter) checkStanding(s Standing, model []tensor.Tensor) (footing, error) {
	v, err := c.readCertificate(s.Certificate)
	if err != nil {
		return footing{}, err
	}
	f, err := footingOf(v, s, model)
	if err != nil {
		return f, err
	}
	return f, c.checkCertified(v, model, f.model)
}

// checkLag refuses a turn that is too far ahead of its model. That is all that bounds the replay of an old one.
func (c *Charter) checkLag(f footing, t turn) error {
	played := t.round - 1
	if t.evaluate {
		played++
	}
	switch failed, most := played-int(f.Steps), *c.terms.Verify.Failures; {
	case int(f.Round) > played:
		return breach("verify", "this is round %d, and the model is certified for round %d", t.round, f.Round)
	case t.evaluate && int(f.Round) != t.round && t.round != c.terms.Rounds:
		// An evaluation takes no step, so no failure would count its repeat. The last may follow a failed round.
		return breach("verify", "this is the evaluation of round %d, and the model is not from that round", t.round)
	case failed > most:
		return breach("verify.failures", "the model has taken %s in %s, so %d failed or went to another model, and the charter allows %d",
			count(int(f.Steps), "step"), count(played, "round"), failed, most)
	}
	return nil
}

// CheckStanding reports why no site would train in a round, or no member certify its step. A server
// calls it before it spends the round.
func (c *Charter) CheckStanding(s Standing, state State, round int) error {
	if !c.Verifies() {
		return nil
	}
	_, err := c.checkStart(s, state, round)
	return err
}

// checkStart holds a standing against the state from which a round's step starts.
func (c *Charter) checkStart(s Standing, state State, round int) (footing, error) {
	f, err := c.checkStanding(s, state.Model)
	if err != nil {
		return f, err
	}
	return f, cmp.Or(f.checkMemory(state.Memory), c.checkLag(f, turn{round: round}))
}

// bind returns what stands for a task's hash in a label. It ties a sum to the one model that a member
// may add it to, with its tensors in their order.
func (f footing) bind(task hash) hash {
	id := f.id()
	return sha256.Sum256(slices.Concat([]byte(standingContext), task[:], id[:], f.model[:]))
}

// attemptFrom returns a with the bounds that follow from f.
func (c *Charter) attemptFrom(a stage.Attempt, f footing) stage.Attempt {
	a.Ranges, a.Norm, a.Precise = f.bounds.Ranges, f.bounds.Norm, nil
	a.Commit, a.Freeze, a.Only = !a.Evaluate, !a.Evaluate, nil
	for _, t := range a.Model {
		if most := c.terms.Verify.Skips; most != nil && f.bounds.Skips[t.Name] >= *most {
			a.Precise = append(a.Precise, t.Name)
		}
	}
	return a
}

// follow holds the offer of a round's training to the bounds that follow from f.
func (c *Charter) follow(o *stage.Offer, f footing, model []tensor.Tensor) (*stage.Offer, error) {
	if clients := o.Round().Params().Config().Clients; clients > c.terms.cohort() { // which would coarsen the steps
		return nil, breach("plan.clients-per-round", differs, clients, c.terms.cohort())
	}
	followed, err := o.Follow(c.fix(c.attemptFrom(stage.Attempt{Model: model}, f)))
	if err != nil {
		return nil, breach("verify", "the round's bounds do not follow from the certified ones: %v", err)
	}
	return followed, nil
}

// after returns the verdict on a round's step from f, and the bounds that it certifies.
func (c *Charter) after(f footing, q verifiedRequest, sum stage.Result, next State) (verdict, []byte, error) {
	skipped := slices.Concat(sum.Unopened, sum.Wrapped) // a tensor may share the fate of one that it is tied to
	slices.Sort(skipped)
	skipped = slices.Compact(skipped)
	b := bounds{Ranges: sum.Ranges, Skips: map[string]int{}}
	maps.Copy(b.Skips, f.bounds.Skips)
	for _, name := range skipped {
		b.Skips[name]++
	}
	if sum.Private != nil {
		b.Norm = sum.Private.Norm
	}
	encoded, err := json.Marshal(b)
	return verdict{verdictHeader{
		Charter: c.digest, Committee: c.committeeHash(), Previous: f.id(), Round: uint32(q.turn.round), Steps: f.Steps + 1, Survivors: uint16(len(q.pledges)), Request: q.digest,
		Model: stage.QuickHash(next.Model), Memory: stage.QuickHash(next.Memory), Bounds: sha256.Sum256(encoded),
	}, skipped}, encoded, err
}
