package charter

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"

	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
)

func (t Terms) checkGroups() error {
	groups := t.Aggregation.Groups
	switch {
	case groups == 0 && t.Plan.MaxAttackers != 0:
		return errors.New("max-attackers is for tracing the clients of groups: give the number of groups too")
	case groups == 0:
		return nil
	case len(t.SummedReplies) > 0:
		return errors.New("a charter with groups cannot have summed-replies, whose total needs every site in one sum: make another charter for the queries")
	}
	return t.settings().CheckGroups(stage.Grouping{Groups: groups, MaxAttackers: t.Plan.MaxAttackers, Cohort: t.cohort(), Private: t.Privacy != nil})
}

// checkGroup takes the number of a sum's group, or 0. A sum outside the groups would hold counts
// of examples, which the charter promises that no site sends.
func (c *Charter) checkGroup(group int) error {
	switch groups := c.terms.Aggregation.Groups; {
	case groups == 0 && group != 0:
		return breach("aggregation.groups", "the round is dealt into groups, and the charter allows one sum")
	case groups != 0 && group == 0:
		return breach("aggregation.groups", "the round is one sum, and the charter has %d groups", groups)
	case group > groups:
		return breach("aggregation.groups", "this is group %d, and the charter has %d", group, groups)
	}
	return nil
}

// NewGroups is [Charter.NewServer] for a charter with groups: it deals the cohort as [stage.NewGroups]
// does. Sites and members treat its offers and its request as any other. [Sender] reads its uploads.
func (c *Charter) NewGroups(a stage.Attempt, seats []Seat, cohort []string) (*stage.Groups, error) {
	if err := c.checkAttempt(a); err != nil {
		return nil, err
	}
	if err := c.checkGroup(1); err != nil {
		return nil, err
	}
	a.MinSurvivors = c.terms.MinSurvivors
	return stage.NewGroupsOf(a, cohort, c.terms.Aggregation.Groups, func(a stage.Attempt) (stage.GroupSum, error) { return c.NewServer(a, seats) })
}

// Group is [stage.Offer.Group].
func (o *Offer) Group() int { return o.offer.Group() }

// groupBytes ends a receipt. A member answers one request for each number, so a server that shows
// members different deals still opens no more sums than there are numbers.
func (t turn) groupBytes() []byte {
	if t.group == 0 {
		return nil
	}
	return []byte{byte(t.group)}
}

func (t turn) requestKind() kind {
	if t.group == 0 {
		return kindRequest
	}
	return kindGroupRequest
}

// answerGroups spends the turn on the whole request, before its first answer.
func (p *Party) answerGroups(d *secagg.Decryptor, request []byte) ([]byte, error) {
	c := p.charter
	if !stage.IsGroupRequest(request) {
		return nil, c.checkGroup(0)
	}
	var whole *turn // that of the first group which is in order
	counted := map[Key]bool{}
	open := func(group int, part []byte) (*secagg.Request, error) {
		if err := c.checkGroup(group); err != nil {
			return nil, err
		}
		t, receipts, inner, err := kindGroupRequest.cutRequest(part)
		if err != nil {
			return nil, err
		}
		if whole != nil && t != *whole {
			return nil, breach("rounds", "the request's groups are not all of one round and task")
		}
		q, err := secagg.ParseRequest(inner)
		if err != nil {
			return nil, err
		}
		if err := c.checkSurvivors(turn{t.round, t.evaluate, group, t.survey}, q.Stamps(), receipts, unpledged); err != nil {
			return nil, err
		}
		for _, receipt := range receipts {
			if counted[receipt.identity()] {
				return nil, breach("aggregation.groups", "%q is counted in two groups", c.sites[receipt.identity()])
			}
			counted[receipt.identity()] = true
		}
		whole = &t
		return q, nil
	}
	var unspent error
	spend := sync.OnceFunc(func() { unspent = p.ledger.spend(answers, *whole, sha256.Sum256(request), nil) })
	answer, err := stage.AnswerGroupsWith(request, open, func(q *secagg.Request) ([]byte, error) {
		if spend(); unspent != nil {
			return nil, unspent
		}
		return d.AnswerLocked(q)
	})
	return answer, cmp.Or(unspent, err)
}

func (t Terms) explainGroups() []string {
	lines := []string{
		fmt.Sprintf("The server deals each cohort into up to %d groups, and sees the sum of each. So a site hides among as few as %d, and not in the whole cohort.",
			t.Aggregation.Groups, t.MinSurvivors),
		"The server chooses the groups. It says that it deals at random, but it can put a site with the same others every time, or with those on its side. " +
			"Sites can check that it sends the same model and settings only within a group.",
		"All sites weigh the same, and send no count of their examples, since a few deals would give away each count. " +
			"Whatever else stays constant, such as a metric, is given away as quickly.",
		"The server may stop sampling a site whose groups keep failing their checks.",
	}
	if r := t.Aggregation.FixedRange; r != 0 {
		lines = append(lines, fmt.Sprintf("A site's change to a value is bounded by %g. Updates far below that are rounded away.", r))
	}
	return lines
}
