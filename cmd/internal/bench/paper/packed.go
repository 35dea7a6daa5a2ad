package paper

import (
	"fmt"
)

type packedScheme struct {
	secrets, shares  Space
	threshold, parts int
	// The parts and the first threshold-parts shares, which are random, give each other share.
	others []lagrangeWeights
}

// Packed returns packed Shamir sharing, which the paper's section 4.3 proposes as the first layer
// of TLSS. One polynomial carries the parts of the secret, at 0, -1 and so on, so shares are that
// many times shorter. The price is a gap: of threshold shares that reconstruct, only
// threshold-parts are sure to reveal nothing.
func Packed(secrets Space, holders, threshold, parts int) (Splitter, error) {
	switch {
	case parts < 1 || parts > threshold || threshold > holders || holders > maxHolders:
		return nil, fmt.Errorf("%d parts with threshold %d of %d holders: need 1 <= parts <= threshold <= holders <= %d",
			parts, threshold, holders, maxHolders)
	case secrets.Len()%parts != 0:
		return nil, fmt.Errorf("a secret of length %d has no %d equal parts", secrets.Len(), parts)
	}
	s := packedScheme{secrets: secrets, shares: secrets.Part(parts), threshold: threshold, parts: parts}
	var known []int
	for x := 1 - parts; x <= threshold-parts; x++ {
		known = append(known, x)
	}
	for x := threshold - parts + 1; x <= holders; x++ {
		s.others = append(s.others, lagrange(known, x, secrets.Modulus()))
	}
	return s, nil
}

func (s packedScheme) Holders() int  { return s.threshold - s.parts + len(s.others) }
func (s packedScheme) Shares() Space { return s.shares }

func (s packedScheme) Split(secret Vector) []Vector {
	var known []Vector
	for i := s.parts - 1; i >= 0; i-- {
		known = append(known, secret.Part(i, s.parts))
	}
	shares := RandomVectors(s.shares, s.threshold-s.parts)
	known = append(known, shares...)
	for _, weights := range s.others {
		share := s.shares.Zero()
		weights.AddTo(share, known)
		shares = append(shares, share)
	}
	return shares
}

func (s packedScheme) Join(shares []Vector) (Vector, error) {
	points, values, err := pick(shares, s.threshold)
	if err != nil {
		return nil, err
	}
	secret := s.secrets.Zero()
	for i := range s.parts {
		lagrange(points, -i, s.secrets.Modulus()).AddTo(secret.Part(i, s.parts), values)
	}
	return secret, nil
}
