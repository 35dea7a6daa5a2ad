// Package nfsa is the paper's own protocol: CRT packing under the mask, and TLSS for the key. On
// plain.Printed it is exactly what the paper prints.
package nfsa

import (
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/shamir"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/twolayer"
)

// New returns the protocol in which any threshold of the decryptors unmask the sum.
func New(a paper.Arithmetic, c paper.MaskConfig, decryptors, threshold int) (paper.Protocol, error) {
	mask, err := a.Mask(c)
	if err != nil {
		return paper.Protocol{}, err
	}
	splitter, err := shamir.New(mask.Keys(), decryptors, threshold)
	return paper.Protocol{Mask: mask, Sharing: twolayer.New(splitter)}, err
}
