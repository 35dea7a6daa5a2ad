// Package packed is packed Shamir sharing, which the paper's section 4.3 proposes as the first
// layer of TLSS. One polynomial carries k parts of the secret, at 0, -1 and so on, so shares are k
// times shorter. The price is a gap: of threshold shares that reconstruct, only threshold-k are
// sure to reveal nothing.
package packed

import (
	"fmt"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/shamir"
)

type scheme struct {
	secrets, shares  paper.Space
	threshold, parts int
	// The parts and the first threshold-parts shares, which are random, give each other share.
	others []shamir.Weights
}

// New returns the scheme that cuts a secret into parts, and in which any threshold holders
// reconstruct.
func New(secrets paper.Space, holders, threshold, parts int) (paper.Splitter, error) {
	switch {
	case parts < 1 || parts > threshold || threshold > holders || holders > shamir.MaxHolders:
		return nil, fmt.Errorf("%d parts with threshold %d of %d holders: need 1 <= parts <= threshold <= holders <= %d",
			parts, threshold, holders, shamir.MaxHolders)
	case secrets.Len()%parts != 0:
		return nil, fmt.Errorf("a secret of length %d has no %d equal parts", secrets.Len(), parts)
	}
	s := scheme{secrets: secrets, shares: secrets.Part(parts), threshold: threshold, parts: parts}
	var known []int
	for x := 1 - parts; x <= threshold-parts; x++ {
		known = append(known, x)
	}
	for x := threshold - parts + 1; x <= holders; x++ {
		s.others = append(s.others, shamir.Lagrange(known, x, secrets.Modulus()))
	}
	return s, nil
}

func (s scheme) Holders() int        { return s.threshold - s.parts + len(s.others) }
func (s scheme) Shares() paper.Space { return s.shares }

func (s scheme) Split(secret paper.Vector) []paper.Vector {
	var known []paper.Vector
	for i := s.parts - 1; i >= 0; i-- {
		known = append(known, secret.Part(i, s.parts))
	}
	shares := shamir.Random(s.shares, s.threshold-s.parts)
	known = append(known, shares...)
	for _, weights := range s.others {
		share := s.shares.Zero()
		weights.AddTo(share, known)
		shares = append(shares, share)
	}
	return shares
}

func (s scheme) Join(shares []paper.Vector) (paper.Vector, error) {
	points, values, err := shamir.Pick(shares, s.threshold)
	if err != nil {
		return nil, err
	}
	secret := s.secrets.Zero()
	for i := range s.parts {
		shamir.Lagrange(points, -i, s.secrets.Modulus()).AddTo(secret.Part(i, s.parts), values)
	}
	return secret, nil
}
