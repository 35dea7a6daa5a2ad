package secagg

import (
	"cmp"
	"fmt"
	"math"
	"math/bits"

	"github.com/nfsa-fl/nfsa/secagg/crt"
	"github.com/nfsa-fl/nfsa/secagg/tlss"
)

const (
	minBits, maxBits = 4, 32
	maxClients       = math.MaxUint16
	maxPacking       = 32
	// maxLength keeps the index of a block below 2^30, and its place in the key stream below 2^49.
	maxLength = min(1<<40, math.MaxInt)

	defaultDecryptors   = 5
	defaultMinSurvivors = 3
)

// Config is what the user knows about a round. Length and Clients are required.
type Config struct {
	// Length is the number of values in each client's vector, 1 to 2^40.
	Length int
	// Clients is the size of the cohort: the most uploads that a round adds, up to 65,535.
	Clients int
	// Bits is the width of a value's slot, 4 to 32, by default 32. The slot
	// holds the sum over the cohort; see [Limit].
	Bits int
	// Decryptors is the size of the committee, 1 to 255, by default 5.
	Decryptors int
	// Threshold is the number of answers that unmask the sum. It is at least
	// Decryptors/2 + Packing, which is also the default: without packing, a majority.
	Threshold int
	// Packing is 1 (the default), 2, 4, 8, 16 or 32. It shortens uploads in
	// committees of 20 or more. The price is a gap: Threshold must answer, but
	// fewer suffice to collude; see [Config.CollusionThreshold].
	Packing int
	// MinSurvivors is the fewest clients whose sum may be revealed: at least 2, by default 3.
	MinSurvivors int
}

func (c Config) withDefaults() Config {
	c.Bits = cmp.Or(c.Bits, maxBits)
	c.Decryptors = cmp.Or(c.Decryptors, defaultDecryptors)
	c.Packing = cmp.Or(c.Packing, 1)
	c.Threshold = cmp.Or(c.Threshold, c.Decryptors/2+c.Packing)
	c.MinSurvivors = cmp.Or(c.MinSurvivors, defaultMinSurvivors)
	return c
}

// CollusionThreshold returns the fewest decryptors who, together with the server, can learn
// anything about one client. Without packing it is Threshold. This is the number
// that a client should hold against the least that it accepts.
func (c Config) CollusionThreshold() int {
	c = c.withDefaults()
	return c.Threshold - c.Packing + 1
}

// Withstands returns the most decryptors that may side with a cheating server, if the others give
// only locked answers. With one more, it could open two requests, or rebuild part of a client's key.
func (c Config) Withstands() int {
	c = c.withDefaults()
	return min(2*c.Threshold-c.Decryptors-1, c.Threshold-c.Packing)
}

// check returns the limit of a Config that is complete and safe.
func (c Config) check() (limit int32, err error) {
	switch {
	case c.Length < 1 || c.Length > maxLength:
		return 0, fmt.Errorf("secagg: length %d is not between 1 and %d", c.Length, maxLength)
	case c.Decryptors < 1 || c.Decryptors > tlss.MaxHolders:
		return 0, fmt.Errorf("secagg: a committee of %d decryptors is not between 1 and %d", c.Decryptors, tlss.MaxHolders)
	case c.Packing < 1 || c.Packing > maxPacking || bits.OnesCount(uint(c.Packing)) != 1:
		return 0, fmt.Errorf("secagg: packing %d is not a power of two from 1 to %d", c.Packing, maxPacking)
	case c.Packing > 1 && min(c.Threshold, c.Decryptors) < c.Decryptors/2+c.Packing:
		return 0, fmt.Errorf("secagg: packing %d needs a threshold of at least %d, and this one is %d of %d decryptors: pack less, or use a larger committee or threshold",
			c.Packing, c.Decryptors/2+c.Packing, min(c.Threshold, c.Decryptors), c.Decryptors)
	case c.Threshold <= c.Decryptors/2 || c.Threshold > c.Decryptors:
		return 0, fmt.Errorf("secagg: threshold %d must be a majority of the %d decryptors: use %d to %d",
			c.Threshold, c.Decryptors, c.Decryptors/2+1, c.Decryptors)
	case c.MinSurvivors < 2:
		return 0, fmt.Errorf("secagg: a minimum of %d survivors would reveal a single client's values: use at least 2", c.MinSurvivors)
	case c.Clients < c.MinSurvivors:
		return 0, fmt.Errorf("secagg: a cohort of %d clients cannot reach the minimum of %d survivors: add clients, or lower the minimum (2 at least)",
			c.Clients, c.MinSurvivors)
	}
	return Limit(c.Bits, c.Clients)
}

// Limit returns the largest magnitude that one client may send: about
// 2^(bits-1)/clients, so that the sum of a full cohort fits its slot. It depends
// on nothing else, so results do not change with the length or the committee.
func Limit(bits, clients int) (int32, error) {
	if bits < minBits || bits > maxBits {
		return 0, fmt.Errorf("secagg: values of %d bits are not supported: use %d to %d", bits, minBits, maxBits)
	}
	if clients < 1 || clients > maxClients {
		return 0, fmt.Errorf("secagg: a cohort of %d clients is not between 1 and %d", clients, maxClients)
	}
	capacity, err := capacity(bits)
	if err != nil {
		return 0, err
	}
	if int(capacity) < clients {
		return 0, fmt.Errorf("secagg: %d bits cannot hold a sum over %d clients: use at least %d bits", bits, clients, deltaBits(clients)+1)
	}
	return capacity / int32(clients), nil
}

// capacity returns the largest magnitude of a sum. A value as wide as a prime
// has one to itself, and must fit the smallest that any layout gives it.
func capacity(bits int) (int32, error) {
	if bits < minWidth {
		return 1<<(bits-1) - 1, nil
	}
	primes, err := crt.Primes(bits, maxSlots)
	if err != nil {
		return 0, err
	}
	return crt.Slot{Prime: primes[maxSlots-1], Bits: bits, Digits: 1}.Capacity(), nil
}

// deltaBits returns log2 of the paper's Delta, the least power of two above clients.
func deltaBits(clients int) int { return bits.Len(uint(clients)) }
