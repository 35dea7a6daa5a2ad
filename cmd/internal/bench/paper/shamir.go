package paper

import (
	"fmt"
	"math/big"
)

// maxHolders stays below every factor of a modulus.
const maxHolders = 255

type shamirScheme struct {
	space              Space
	holders, threshold int
}

// Shamir returns the scheme of the paper's appendix, in which any threshold holders reconstruct,
// and fewer learn nothing. Holder m, counted from zero, has the polynomial's value at m+1.
func Shamir(secrets Space, holders, threshold int) (Splitter, error) {
	if threshold < 1 || threshold > holders || holders > maxHolders {
		return nil, fmt.Errorf("threshold %d of %d holders: need 1 <= threshold <= holders <= %d", threshold, holders, maxHolders)
	}
	return shamirScheme{secrets, holders, threshold}, nil
}

func (s shamirScheme) Holders() int  { return s.holders }
func (s shamirScheme) Shares() Space { return s.space }

func (s shamirScheme) Split(secret Vector) []Vector {
	coefficients := RandomVectors(s.space, s.threshold-1)
	shares := make([]Vector, s.holders)
	for m := range shares {
		shares[m] = s.space.Zero()
		shares[m].Add(secret)
		power := big.NewInt(1)
		for _, c := range coefficients {
			power.Mul(power, big.NewInt(int64(m+1))).Mod(power, s.space.Modulus())
			shares[m].MulAdd(c, power)
		}
	}
	return shares
}

func (s shamirScheme) Join(shares []Vector) (Vector, error) {
	points, values, err := pick(shares, s.threshold)
	if err != nil {
		return nil, err
	}
	secret := s.space.Zero()
	lagrange(points, 0, s.space.Modulus()).AddTo(secret, values)
	return secret, nil
}

// RandomVectors returns so many uniform vectors.
func RandomVectors(space Space, count int) []Vector {
	vectors := make([]Vector, count)
	for i := range vectors {
		vectors[i] = space.Zero()
		vectors[i].Draw(RandomSeed())
	}
	return vectors
}

// pick returns the first count shares that are not nil, and their points.
func pick(shares []Vector, count int) (points []int, values []Vector, err error) {
	for m, share := range shares {
		if share != nil {
			points, values = append(points, m+1), append(values, share)
		}
	}
	if len(points) < count {
		return nil, nil, fmt.Errorf("%d holders answered, and %d must", len(points), count)
	}
	return points[:count], values[:count], nil
}

// lagrangeWeights take a polynomial's values at some points to its value at another.
type lagrangeWeights []*big.Int

// lagrange returns the weights that lead from points to x.
func lagrange(points []int, x int, modulus *big.Int) lagrangeWeights {
	weights := make(lagrangeWeights, len(points))
	for i, at := range points {
		above, below := big.NewInt(1), big.NewInt(1)
		var factor big.Int
		for _, other := range points {
			if other != at {
				above.Mul(above, factor.SetInt64(int64(x-other)))
				below.Mul(below, factor.SetInt64(int64(at-other)))
			}
		}
		weights[i] = above.Mul(above, below.ModInverse(below, modulus)).Mod(above, modulus)
	}
	return weights
}

// AddTo adds the weighted sum of values to dst.
func (w lagrangeWeights) AddTo(dst Vector, values []Vector) {
	for i, weight := range w {
		dst.MulAdd(values[i], weight)
	}
}
