package charter

import (
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

// A Step returns the state that follows from a round's mean, by the charter's [Plan]. It must give the
// same bits on every machine, and leave from as it is. Package fl has the one of the built-in strategies.
type Step func(round int, from State, mean stage.Result) (State, error)

// takeRequest checks the request of a verified round's training, and has it in the ledger as the round's only one.
func (p *Party) takeRequest(request []byte) (verifiedRequest, error) {
	q, err := parseVerifiedRequest(request)
	if err != nil {
		return q, err
	}
	if err := p.charter.checkSurvivors(q.turn, q.Stamps(), q.receipts, q.pledged); err != nil {
		return q, err
	}
	return q, p.ledger.spend(answers, q.turn, q.digest, nil)
}

func (p *Party) answerVerified(d *secagg.Decryptor, request []byte) ([]byte, error) {
	q, err := p.takeRequest(request)
	if err != nil {
		return nil, err
	}
	return d.AnswerCommitted(q.Request, q.parts)
}

// Certify checks a [Claim], and returns the member's signature and the next state. The claim's sum
// must be that of the survivors whom the member has answered for, and its step must be what step makes
// of that. Neither the claim nor from, the state before the step, need be trusted, so a member may miss rounds.
func (p *Party) Certify(data []byte, from State, step Step) (signature []byte, next State, err error) {
	if err := p.checkMember(); err != nil {
		return nil, next, err
	}
	c := p.charter
	if !c.Verifies() || step == nil {
		return nil, next, errors.New("a step is certified only under a charter that verifies, and by a member that can repeat it")
	}
	shown, err := parseClaim(data)
	if err != nil {
		return nil, next, err
	}
	claimed, err := parseVerdict(shown.verdict)
	if err != nil {
		return nil, next, err
	}
	q, err := p.takeRequest(shown.request)
	if err != nil {
		return nil, next, err
	}
	f, sum, err := c.checkSum(shown, q, from)
	if err != nil {
		return nil, next, err
	}
	if next, err = step(q.turn.round, from, sum); err != nil {
		return nil, next, fmt.Errorf("it cannot repeat the step: %w", err)
	}
	found, _, err := c.after(f, q, sum, next)
	if err == nil {
		err = c.compare(claimed, found)
	}
	if err != nil {
		return nil, State{}, err
	}
	signed := p.sign(c.attests(found))
	return signed[:], next, nil
}

// checkSum returns a claim's footing, and its sum as the member has decoded it. It leaves the round's
// parameters to the honest survivors, whose signatures cover its label.
func (c *Charter) checkSum(shown claim, q verifiedRequest, from State) (f footing, sum stage.Result, err error) {
	standing, offer, err := cutVerifiedOffer(shown.offer)
	if err != nil {
		return f, sum, err
	}
	if f, err = c.checkStart(standing, from, q.turn.round); err != nil {
		return f, sum, err
	}
	if _, offer, err = cutOffer(offer); err != nil {
		return f, sum, err
	}
	o, err := stage.ParseHashedOffer(offer, from.Model, c.bind(f.bind(shown.task)))
	if err != nil || o.Round().Label() != q.Round().Label() {
		return f, sum, breach("verify", "the survivors trained on another model, or under other bounds, than the ones that the step starts from")
	}
	if o, err = c.follow(o, f, from.Model); err != nil {
		return f, sum, err
	}
	if sum, err = o.Verify(shown.opening, q.pledges); err != nil {
		return f, sum, breach("verify", "the server's sum is refused: %v", err)
	}
	return f, sum, nil
}

// compare names the first thing in which the server's verdict differs from the member's.
func (c *Charter) compare(claimed, found verdict) error {
	const releases = ". If it is honest, run the same release of nfsa on it and on the committee"
	switch {
	case claimed.Model != found.Model || claimed.Memory != found.Memory:
		return breach("plan.strategy", "the server's step is not the one that %s makes of the sum"+releases, show(c.terms.Plan.Strategy))
	case !slices.Equal(claimed.skipped, found.skipped):
		return breach("verify.skips", "the server records the skips %.200q, and the sum has %.200q", fmt.Sprint(claimed.skipped), fmt.Sprint(found.skipped))
	case claimed.Bounds != found.Bounds:
		return breach("verify", "the server's next ranges are not those that follow from the sum"+releases)
	case claimed.verdictHeader != found.verdictHeader:
		return breach("verify", "the server's record of the step has another charter, round, count or request than the step")
	}
	return nil
}
