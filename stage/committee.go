package stage

import (
	"cmp"
	"slices"

	"github.com/nfsa-fl/nfsa/secagg"
)

// The defaults of every transport.
const (
	DefaultDecryptors   = 5
	DefaultMinSurvivors = 3
)

// Threshold returns the smallest threshold that is safe for a committee: a majority, and with
// packing that many more. A transport must not lower it when members are lost.
func Threshold(decryptors, packing int) int { return decryptors/2 + max(packing, 1) }

// CheckFor reports a setting that cannot work with a committee and a cohort of these sizes.
// clients is 0 if it is not yet known.
func (s Settings) CheckFor(decryptors, clients int) error {
	if err := s.Check(); err != nil {
		return err
	}
	_, err := secagg.Plan(secagg.Config{
		Length: 1, Clients: max(clients, cmp.Or(s.MinSurvivors, DefaultMinSurvivors)), Bits: s.Bits,
		Decryptors: decryptors, Threshold: s.Threshold, Packing: s.Packing, MinSurvivors: s.MinSurvivors,
	})
	return err
}

// Strikes decides who sits on the committee. It counts how often each node, by a name that outlasts
// its connections, has failed to answer since it last did.
type Strikes map[string]int

// Record notes the outcome of one request to nodes. A wrong share counts as an answer: a client can
// cause one, and would otherwise pick who serves.
func (s Strikes) Record(answered, failed []string) {
	for _, node := range answered {
		delete(s, node)
	}
	for _, node := range failed {
		s[node]++
	}
}

// Rank returns nodes in the order in which to seat them: the fewest strikes first, and otherwise
// as they are given.
func (s Strikes) Rank(nodes []string) []string {
	return slices.SortedStableFunc(slices.Values(nodes), func(a, b string) int { return cmp.Compare(s[a], s[b]) })
}
