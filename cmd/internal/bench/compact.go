package bench

import (
	"context"
	"math"

	"github.com/nfsa-fl/nfsa/stage"
)

// turnCompact plays a compact run's first round, which is exact, and keeps its ranges.
func (f *federation) turnCompact(ctx context.Context) error {
	f.attempt.Compact, f.attempt.Bits = true, 0
	o, err := f.round(ctx)
	f.attempt.Ranges, f.attempt.Expected = o.result.Ranges, o.result.Expected
	return err
}

// rotated reports whether the round sums residues, which cannot be compared with a plain sum.
func (f *federation) rotated() bool { return f.attempt.Ranges["w"].Rotated }

// judgeRotated reports whether a compact mean passed its checksums, and is as near the true one as
// rounding allows. A client's rounding has a variance of at most a quarter of a squared step.
func (f *federation) judgeRotated(result stage.Result, off distance) bool {
	step := f.attempt.Ranges["w"].Bound / math.MaxInt8 // or less, in a large cohort
	most := step * math.Sqrt(float64(len(f.survivors))/4) / result.Weight
	return len(result.Wrapped)+len(result.Drowned) == 0 && off.rms <= most+0x1p-23*off.size
}
