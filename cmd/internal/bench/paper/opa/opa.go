// Package opa is the paper's baseline: One-shot Private Aggregation, by Karthikeyan and
// Polychroniadou, in the semi-honest form that the paper describes. The server forwards encrypted
// Shamir shares of the key, and there are no proofs.
package opa

import (
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/forward"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/shamir"
)

// New returns the protocol in which any threshold of the decryptors unmask the sum. OPA itself has
// no CRT packing: set c.Packing to 1, unless the aim is to give it another protocol's ring.
func New(a paper.Arithmetic, c paper.MaskConfig, decryptors, threshold int) (paper.Protocol, error) {
	mask, err := a.Mask(c)
	if err != nil {
		return paper.Protocol{}, err
	}
	splitter, err := shamir.New(mask.Keys(), decryptors, threshold)
	return paper.Protocol{Mask: mask, Sharing: forward.New(splitter)}, err
}
