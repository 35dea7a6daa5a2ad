package secagg

import (
	"math"

	"github.com/nfsa-fl/nfsa/secagg/internal/cache"
	"github.com/nfsa-fl/nfsa/secagg/khprf"
)

var plans = cache.New[Config, *Params](64)

// Plan returns parameters of 128-bit security for c, or says why c is not safe.
// It aims for the smallest upload, but takes a larger ring only to save more than
// 4%. Its result passes [Params.CheckHint]. It is deterministic, and cheap to repeat.
func Plan(c Config) (*Params, error) { return plans.Get(c.withDefaults(), plan) }

func plan(c Config) (*Params, error) {
	limit, err := c.check()
	if err != nil {
		return nil, err
	}
	best, smallest := blueprint{Config: c}, math.MaxInt
	// try takes the narrowest primes that hold the sums, for each number of digits.
	try := func(logDegree, slots, widest int) {
		for digits := 1; digits*c.Bits <= widest; digits++ {
			for width := max(minWidth, digits*c.Bits); width <= widest; width++ {
				b := blueprint{c, layout{logDegree, slots, digits, width}}
				if b.uploadSize() >= smallest || b.short() && b.degree() > maxShort || !b.leavesRoom() {
					break
				}
				if _, err := b.encode(limit); err == nil {
					best, smallest = b, b.uploadSize()
				}
			}
		}
	}
	eachRing(c, &smallest, try)
	if best.slots == 0 {
		return nil, errNoRoom(c)
	}
	return built.Get(best, build)
}

// eachRing offers try every ring and number of slots, with the widest primes that are safe there.
// try lowers smallest to the size of each upload that it takes.
func eachRing(c Config, smallest *int, try func(logDegree, slots, widest int)) {
	try(noRing, 1, maxWidth)
	for logDegree := minLogDegree; logDegree <= maxLogDegree; logDegree++ {
		// Each doubling of the ring costs every party time, and the decryptors traffic.
		*smallest -= *smallest / 25
		room := khprf.MaxOutputBits(1<<logDegree) - deltaBits(c.Clients)
		for slots := 1; slots <= maxSlots; slots++ {
			try(logDegree, slots, min(maxWidth, room/slots))
		}
	}
}
