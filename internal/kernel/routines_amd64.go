//go:build !purego

package kernel

import (
	"math"

	"github.com/nfsa-fl/nfsa/internal/cpu"
)

// active returns the routines of the active level, or nil for the portable twins.
func active() *routines {
	switch cpu.Active() {
	case cpu.AVX512:
		return &avx512
	case cpu.AVX2:
		return &avx2
	default:
		return nil
	}
}

// avx512 multiplies 52-bit integers, by Shoup's and Montgomery's methods.
var avx512 = routines{
	lanes:     8,
	factor:    func(c uint64, p Modulus) (w, quotient uint64) { return c, p.quotient(c) >> 12 },
	reduction: func(p Modulus) (constant, excess uint64) { return p.wordInverse(), 1 << 52 % uint64(p) },

	add: addAVX512, sub: subAVX512,
	scale: scaleAVX512, mulAdd: mulAddAVX512,
	rescale: rescaleAVX512, carry: carryAVX512,
	addDigits: addDigitsAVX512, subFromDigits: subFromDigitsAVX512, digits: digitsAVX512,
	subFromSigned: subFromSignedAVX512, center: centerAVX512,

	lazy:   layers{firstLazyAVX512, singleLazyAVX512, doubleLazyAVX512},
	eager:  layers{firstEagerAVX512, singleEagerAVX512, doubleEagerAVX512},
	finish: finishAVX512, finishDiff: finishDiffAVX512,

	shuffles: newShuffles(8),
	scan:     scanAVX512, exceeds: exceedsAVX512,
	addNarrow: addNarrowAVX512, addWide: addWideAVX512, widen: widenAVX512,
	pack: packAVX512, packNarrow: packNarrowAVX2,
}

// avx2 multiplies float64s, and takes the bits of its constants as such.
var avx2 = routines{
	lanes: 4,
	factor: func(c uint64, p Modulus) (w, quotient uint64) {
		// The residue nearest zero halves the error of each estimate.
		centered := float64(c)
		if c > uint64(p)/2 {
			centered -= float64(p)
		}
		return math.Float64bits(centered), math.Float64bits(centered / float64(p))
	},
	reduction: func(p Modulus) (constant, excess uint64) { return math.Float64bits(1 / float64(p)), 1 },

	add: addAVX2, sub: subAVX2,
	scale: scaleAVX2, mulAdd: mulAddAVX2,
	rescale: rescaleAVX2, carry: carryAVX2,
	addDigits: addDigitsAVX2, subFromDigits: subFromDigitsAVX2, digits: digitsAVX2,
	subFromSigned: subFromSignedAVX2, center: centerAVX2,

	lazy:   layers{firstLazyAVX2, singleLazyAVX2, doubleLazyAVX2},
	eager:  layers{firstEagerAVX2, singleEagerAVX2, doubleEagerAVX2},
	finish: finishAVX2, finishDiff: finishDiffAVX2,

	shuffles: newShuffles(2),
	scan:     scanAVX2, exceeds: exceedsAVX2,
	addNarrow: addNarrowAVX2, addWide: addWideAVX2, widen: widenAVX2,
	pack: packAVX2, packNarrow: packNarrowAVX2,
}
