package fl

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
)

// A committeeRule is the committee that the user asked for. A threshold of 0 leaves it to follow
// the number of nodes.
type committeeRule struct{ size, threshold int }

// A committee is the decryptors of one attempt.
type committee struct {
	members   []*hub.Peer
	threshold int
}

// A nodeName stands for a node across its connections and restarts.
type nodeName struct{ role, name string }

func nameOf(p *hub.Peer) nodeName { return nodeName{p.Role, p.Name} }

func majority(n int) int { return n/2 + 1 }

// committeePool returns the role from which the committee is drawn, and the least threshold.
// Losing decryptors never weakens a run: the threshold does not fall, and clients do not stand
// in for separate decryptors.
func (r *run) committeePool(rule *committeeRule) (Role, int) {
	threshold := max(r.state.Threshold, 1)
	if roster := r.config.Roster; roster != nil {
		return roster.committeeRole(), cmp.Or(rule.threshold, max(threshold, roster.threshold()))
	}
	if r.state.Separate || r.connected(RoleDecryptor) >= threshold {
		return RoleDecryptor, cmp.Or(rule.threshold, threshold)
	}
	return RoleClient, cmp.Or(rule.threshold, threshold)
}

func shortCommittee(role Role, connected, threshold int) error {
	if connected >= threshold {
		return nil
	}
	return fmt.Errorf("the committee needs %s, and has %d", count(threshold, string(role)), connected)
}

// drawCommittee prefers the nodes that have served best, and otherwise keeps to the same ones,
// with whom the clients have already agreed on keys.
func (r *run) drawCommittee() (committee, error) {
	rule := r.config.Aggregation.committee()
	role, threshold := r.committeePool(rule)
	pool := r.hub.Peers(string(role))
	if err := shortCommittee(role, len(pool), threshold); err != nil {
		return committee{}, err
	}
	shuffle(pool, "committee "+r.state.ID, 0, 0)
	slices.SortStableFunc(pool, func(a, b *hub.Peer) int { return cmp.Compare(r.strikes[nameOf(a)], r.strikes[nameOf(b)]) })

	c := committee{members: slices.Clone(pool[:min(rule.size, len(pool))])}
	if c.threshold = max(threshold, majority(len(c.members))); c.threshold == 1 && r.state.Threshold != 1 {
		r.log.Warn("the committee has one member, who could unmask every update together with the server", "name", c.members[0].Name)
	}
	r.state.Threshold, r.state.Separate = c.threshold, role == RoleDecryptor
	r.monitor.seat(c)
	return c, nil
}
