package attendance

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
)

// play leaves out of each round those who come after the first enough. Client 0 is last, if it is slow.
func play(random *rand.Rand, clients, enough, rounds int, slow bool) Roll {
	roll := Roll{}
	for range rounds {
		order := random.Perm(clients)
		if i := slices.Index(order, 0); slow {
			order[i], order[clients-1] = order[clients-1], 0
		}
		for place, client := range order {
			counts := roll[fmt.Sprint(client)]
			roll[fmt.Sprint(client)] = [2]int{counts[0] + 1, counts[1] + min(place/enough, 1)}
		}
	}
	return roll
}

// A fixed share of missed rounds would name most clients where few are enough, and some of any thousand.
func TestOnlyTheSlowAreAbsentees(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, c := range []struct{ clients, enough, rounds int }{{5, 4, 3}, {20, 15, 10}, {20, 5, 40}, {300, 230, 8}} {
		const runs = 200
		alarms := 0
		for range runs {
			alarms += min(len(play(random, c.clients, c.enough, c.rounds, false).Absentees()), 1)
		}
		if alarms > 20 { // 10 at most are expected, and over 20 come once in 800
			t.Errorf("%+v: %d of %d runs without a slow client have an absentee", c, alarms, runs)
		}
		if got := play(random, c.clients, c.enough, c.rounds, true).Absentees(); len(got) == 0 || got[0] != "0" {
			t.Errorf("%+v: the absentees are %v", c, got)
		}
	}
	for _, roll := range []Roll{nil, {"a": {3, 0}}, {"a": {3, 3}, "b": {3, 3}}} {
		if got := roll.Absentees(); got != nil {
			t.Errorf("the absentees of %v are %v", roll, got)
		}
	}
}
