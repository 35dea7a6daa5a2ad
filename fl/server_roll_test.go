package fl

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/nfsa-fl/nfsa/fl/internal/hub"
)

// Where most are left out of every round, a fixed share of missed rounds would name them all.
func TestOnlyTheSlowAreHabituallyLeftOut(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, enough := range []int{15, 10, 5} {
		var peers []*hub.Peer
		for i := range 20 {
			peers = append(peers, &hub.Peer{Name: fmt.Sprint(i)})
		}
		r, equal := roll{}, peers[:19]
		for range 60 {
			random.Shuffle(len(equal), func(i, j int) { equal[i], equal[j] = equal[j], equal[i] })
			r.add(peers, peers[enough:])
		}
		if got := r.absentees(); len(got) != 1 || got[0] != (Attendance{"19", 60, 60}) {
			t.Errorf("with %d of 20, the absentees are %v", enough, got)
		}
	}
}
