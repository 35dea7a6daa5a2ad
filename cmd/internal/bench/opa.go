package bench

import (
	"context"
	"math/bits"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/fast"
)

// opaTraffic runs OPA with the cohort, the committee and the size of key that r had, and returns
// a decryptor's bytes in and out. They do not depend on the length. It returns 0 if OPA has no
// such key.
func opaTraffic(ctx context.Context, r Report) (int, error) {
	const maxSlots, maxHeader = 6, 64
	for slots := 1; slots <= maxSlots; slots++ {
		c := paper.MaskConfig{Length: 1, Bits: r.Bits, Packing: slots, DeltaBits: bits.Len(uint(r.Clients))}
		p, err := paper.OPA(fast.Arithmetic{}, c, r.Decryptors, r.Threshold)
		if err != nil {
			return 0, err
		}
		if header := r.answerBytes - p.Mask.Keys().Size(); header >= 0 && header <= maxHeader {
			_, costs, err := p.Run(ctx, paper.Round{Inputs: [][]int32{{0}}, Survivors: make([]int, r.Survivors)})
			return costs.Holder.Bytes, err
		}
	}
	return 0, nil
}
