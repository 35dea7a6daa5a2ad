// Package shamir is Shamir's secret sharing, as in the paper's appendix. Holder m, counted from
// zero, has the polynomial's value at m+1.
package shamir

import (
	"fmt"
	"math/big"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
)

// MaxHolders stays below every factor of a modulus.
const MaxHolders = 255

type scheme struct {
	space              paper.Space
	holders, threshold int
}

// New returns the scheme in which any threshold holders reconstruct, and fewer learn nothing.
func New(secrets paper.Space, holders, threshold int) (paper.Splitter, error) {
	if threshold < 1 || threshold > holders || holders > MaxHolders {
		return nil, fmt.Errorf("threshold %d of %d holders: need 1 <= threshold <= holders <= %d", threshold, holders, MaxHolders)
	}
	return scheme{secrets, holders, threshold}, nil
}

func (s scheme) Holders() int        { return s.holders }
func (s scheme) Shares() paper.Space { return s.space }

func (s scheme) Split(secret paper.Vector) []paper.Vector {
	coefficients := Random(s.space, s.threshold-1)
	shares := make([]paper.Vector, s.holders)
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

func (s scheme) Join(shares []paper.Vector) (paper.Vector, error) {
	points, values, err := Pick(shares, s.threshold)
	if err != nil {
		return nil, err
	}
	secret := s.space.Zero()
	Lagrange(points, 0, s.space.Modulus()).AddTo(secret, values)
	return secret, nil
}

// Random returns so many uniform vectors.
func Random(space paper.Space, count int) []paper.Vector {
	vectors := make([]paper.Vector, count)
	for i := range vectors {
		vectors[i] = space.Zero()
		vectors[i].Draw(paper.RandomSeed())
	}
	return vectors
}

// Pick returns the first count shares that are not nil, and their points.
func Pick(shares []paper.Vector, count int) (points []int, values []paper.Vector, err error) {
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

// Weights take a polynomial's values at some points to its value at another.
type Weights []*big.Int

// Lagrange returns the weights that lead from points to x.
func Lagrange(points []int, x int, modulus *big.Int) Weights {
	weights := make(Weights, len(points))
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
func (w Weights) AddTo(dst paper.Vector, values []paper.Vector) {
	for i, weight := range w {
		dst.MulAdd(values[i], weight)
	}
}
