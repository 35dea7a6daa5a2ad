// Package gaussian draws from the discrete Gaussian, which gives each integer y a chance in
// proportion to exp(-y²/2σ²). It uses no floating point.
//
// A trial proposes y = kx + u, where k = σ/2, x is from the upper half of a discrete Gaussian of
// width 2, and u is uniform below k. It keeps y with the chance exp(-u(u + 2kx)/8k²), which leaves
// exactly the target. exact.go makes both choices to 1,024 bits. This file makes them from the
// first 64 and 32 of those bits, with no branch or index on a draw, and defers to the other in the
// one trial in 2^29 that those leave open.
package gaussian

import (
	"crypto/rand"
	"encoding/binary"
	"math"
	"math/bits"

	"github.com/nfsa-fl/nfsa/internal/keystream"
)

const (
	// LogDistance is log2 of a bound on one draw's total variation distance from the ideal. The
	// tail that is cut off has 2^-1040, and each of the 76 thresholds is off by 2^-1024.
	LogDistance = -1000
	// Reach is a number of σ that no draw attains.
	Reach = (largest + 1) / 2
	// MaxSigma keeps a draw within an int32.
	MaxSigma = math.MaxInt32 / Reach &^ 1

	trialSize = 16 // bytes
	// doubt is how far a 32-bit uniform number must be from the chance for that to settle a trial.
	// The chance is within 2 of the truth.
	doubt = 4
)

// A Sampler draws with one σ. It is not safe for concurrent use.
type Sampler struct {
	k          uint64
	reciprocal uint64 // of k, in units of 2^-64
	uneven     uint64 // 2^31 mod k: a product below it would make some u likelier than others
	thresholds []uint64
	random     func([]byte)
}

// New returns a sampler with a fresh secret key. sigma must be even, from 2 to [MaxSigma].
func New(sigma int32) *Sampler {
	var key [32]byte
	_, _ = rand.Read(key[:]) // it never fails
	return newSampler(sigma, keyStream(key))
}

func newSampler(sigma int32, random func([]byte)) *Sampler {
	k := uint64(sigma / 2)
	return &Sampler{k: k, reciprocal: math.MaxUint64 / k, uneven: 1 << 31 % k, thresholds: firstBits(), random: random}
}

// keyStream is AES-256-CTR.
func keyStream(key [32]byte) func([]byte) {
	stream := keystream.New(&key, 0)
	return func(b []byte) {
		clear(b)
		stream.XORKeyStream(b, b)
	}
}

// Add adds a draw to each of values.
func (s *Sampler) Add(values []int32) {
	var buf [256 * trialSize]byte
	var kept [256]int32
	for len(values) > 0 {
		trials := buf[:min(len(buf), trialSize*len(values))]
		s.random(trials)
		done := 0
		for ; len(trials) > 0; trials = trials[trialSize:] {
			y, keep := s.trial(binary.LittleEndian.Uint64(trials), binary.LittleEndian.Uint64(trials[8:]))
			kept[uint8(done)] = y
			done += int(keep)
		}
		for i, y := range kept[:done] {
			values[i] += y
		}
		values = values[done:]
	}
}

// trial returns a proposal, and 1 if it is to be kept. place picks x. From the top, rest has 31
// bits for u, the sign, and 32 bits to hold against the chance.
func (s *Sampler) trial(place, rest uint64) (y int32, keep uint64) {
	var x, tie uint64
	for _, threshold := range s.thresholds {
		gap, above := bits.Sub64(threshold, place, 0)
		x, tie = x+above, tie|(gap-1)&^gap
	}
	product, negative, uniform := rest>>33*s.k, rest>>32&1, rest&math.MaxUint32
	u := product >> 31
	gap := uniform - chance(u*s.reciprocal, x)
	keep = gap >> 63
	if tie>>63|below(gap+doubt, 2*doubt) != 0 {
		x, keep = s.exactTrial(place, u, uniform)
	}
	size := s.k*x + u
	keep &^= below(product&math.MaxInt32, s.uneven) | below(size, 1)&negative // or zero would come twice as often
	return int32((size ^ -negative) + negative), keep
}

// below returns 1 if a < b, and otherwise 0.
func below(a, b uint64) uint64 {
	_, borrow := bits.Sub64(a, b, 0)
	return borrow
}

// chance returns exp(-t(t + 2x)/8) in units of 2^-32, for t in units of 2^-64 and x below 20. It
// takes a sixteenth of the exponent through Taylor's series, and squares the result four times.
func chance(t, x uint64) uint64 {
	const one = math.MaxUint64
	r := times(t, t>>7+x<<58)
	e := one/40320 - times(r, one/362880)
	e = one/5040 - times(r, e)
	e = one/720 - times(r, e)
	e = one/120 - times(r, e)
	e = one/24 - times(r, e)
	e = one/6 - times(r, e)
	e = one/2 - times(r, e)
	e = one - times(r, one-times(r, e))
	e = times(e, e)
	e = times(e, e)
	e = times(e, e)
	return times(e, e) >> 32
}

// times multiplies in units of 2^-64.
func times(a, b uint64) uint64 {
	product, _ := bits.Mul64(a, b)
	return product
}
