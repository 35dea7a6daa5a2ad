package fl

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
	"github.com/nfsa-fl/nfsa/fl/internal/wire"
)

// sample draws a cohort of the given size, or of all clients for 0. It also returns those that it
// passed over, since they are still busy with an earlier task.
func (r *run) sample(kind wire.Kind, round, size int) (cohort, busy []*hub.Peer) {
	clients := slices.DeleteFunc(r.hub.Peers(wire.RoleClient), r.isNamed)
	if size = cmp.Or(size, maxCohort); size < len(clients) {
		shuffle(clients, kind.String(), r.state.Seed, round)
		clients = r.plant(clients)
	}
	for _, p := range clients {
		switch {
		case len(cohort) == size:
			return cohort, busy
		case p.Busy():
			busy = append(busy, p)
		default:
			cohort = append(cohort, p)
		}
	}
	return cohort, busy
}

// plant moves a simulation's attackers to the front.
func (r *run) plant(clients []*hub.Peer) []*hub.Peer {
	if len(r.planted) == 0 {
		return clients
	}
	var first, rest []*hub.Peer
	for _, p := range clients {
		if slices.Contains(r.planted, p.Name) {
			first = append(first, p)
		} else {
			rest = append(rest, p)
		}
	}
	return append(first, rest...)
}

func (r *run) taskSeed(round int, p *hub.Peer) uint64 {
	if r.config.Charter != nil {
		return r.config.Charter.Seed(round, p.Name)
	}
	return draw("task", r.config.Seed, round, p.Name) >> 32
}

// shuffle orders peers by a draw for each name. The order does not depend on when they joined,
// and there is no generator whose state a checkpoint would have to hold.
func shuffle(peers []*hub.Peer, purpose string, seed uint64, round int) {
	rank := make(map[*hub.Peer]uint64, len(peers))
	for _, p := range peers {
		rank[p] = draw(purpose, seed, round, p.Name)
	}
	slices.SortStableFunc(peers, func(a, b *hub.Peer) int { return cmp.Compare(rank[a], rank[b]) })
}

func draw(purpose string, seed uint64, round int, name string) uint64 {
	input := binary.LittleEndian.AppendUint64([]byte(purpose+"\x00"), seed)
	input = binary.LittleEndian.AppendUint64(input, uint64(round))
	sum := sha256.Sum256(append(input, name...))
	return binary.LittleEndian.Uint64(sum[:])
}
