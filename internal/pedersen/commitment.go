package pedersen

import (
	"errors"
	"fmt"

	"filippo.io/edwards25519"
)

// Size is the length of a Commitment.
const Size = 32

// A Commitment is a point of prime order on edwards25519, or the identity, encoded as in RFC 8032.
type Commitment [Size]byte

// Check returns an error unless c is the canonical encoding of an element of the group.
func (c Commitment) Check() error {
	_, err := c.point()
	return err
}

func (c Commitment) point() (*edwards25519.Point, error) {
	p, err := new(edwards25519.Point).SetBytes(c[:])
	if err != nil {
		return nil, errors.New("the commitment is not a point of the curve")
	}
	if Commitment(p.Bytes()) != c {
		return nil, errors.New("the commitment's encoding is not canonical")
	}
	// The scalar -1 is the order less one, so it negates only the points that the order annuls.
	minusOne := ScalarOf(-1)
	q := new(edwards25519.Point).VarTimeDoubleScalarBaseMult(&minusOne.n, p, edwards25519.NewScalar())
	if q.Add(q, p).Equal(edwards25519.NewIdentityPoint()) != 1 {
		return nil, errors.New("the commitment is outside the group of prime order")
	}
	return p, nil
}

// Sum checks each commitment, and returns the commitment to the sum of their values under the sum of their blindings.
func Sum(all []Commitment) (Commitment, error) {
	total := edwards25519.NewIdentityPoint()
	for i, c := range all {
		p, err := c.point()
		if err != nil {
			return Commitment{}, fmt.Errorf("commitment %d of %d: %w", i+1, len(all), err)
		}
		total.Add(total, p)
	}
	return Commitment(total.Bytes()), nil
}
