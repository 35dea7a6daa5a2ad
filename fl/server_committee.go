package fl

import (
	"cmp"
	"fmt"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/stage"
)

// A committeeRule is the committee that the user asked for. A threshold of 0 leaves it to follow
// the number of nodes.
type committeeRule struct{ size, threshold int }

// A committee is the decryptors of one attempt.
type committee struct {
	members   []*hub.Peer
	threshold int
}

// nameOf stands for a node across its connections and restarts.
func nameOf(p *hub.Peer) string { return p.Role + " " + p.Name }

// leastThreshold is that of a committee of the default size, or of as many nodes as there are.
func leastThreshold(nodes int) int { return stage.Threshold(min(stage.DefaultDecryptors, nodes), 1) }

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
// with whom the clients have already agreed on keys. A charter leaves it no choice.
func (r *run) drawCommittee() (committee, error) {
	if r.config.Charter != nil {
		members, err := r.members()
		c := committee{members, r.seats.Threshold}
		r.monitor.seat(c)
		return c, err
	}
	rule := r.config.Aggregation.committee()
	role, threshold := r.committeePool(rule)
	pool := r.hub.Peers(string(role))
	if err := shortCommittee(role, len(pool), threshold); err != nil {
		return committee{}, err
	}
	shuffle(pool, "committee "+r.state.ID, 0, 0)
	var names []string
	peers := map[string]*hub.Peer{}
	for _, p := range pool {
		names, peers[nameOf(p)] = append(names, nameOf(p)), p
		if r.isNamed(p) {
			r.strikes[nameOf(p)] = namedStrikes
		}
	}
	var c committee
	for _, name := range r.strikes.Rank(names)[:min(rule.size, len(pool))] {
		c.members = append(c.members, peers[name])
	}
	if c.threshold = max(threshold, stage.Threshold(len(c.members), 1)); c.threshold == 1 && r.state.Threshold != 1 {
		r.log.Warn("the committee has one member, who could unmask every update together with the server", "name", c.members[0].Name)
	}
	r.state.Threshold, r.state.Separate = c.threshold, role == RoleDecryptor
	r.monitor.seat(c)
	return c, nil
}
