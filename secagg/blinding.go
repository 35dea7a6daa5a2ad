package secagg

import (
	"slices"

	"github.com/nfsa-fl/nfsa/internal/keystream"
	"github.com/nfsa-fl/nfsa/internal/pedersen"
)

// A commitment's blinding is shared as a key is, but as one element modulo the group's order. Seat m
// has the polynomial's value at m+1, and the blinding is its value at 0. It is never packed.

type scalars []pedersen.Scalar

// addBlindingPads adds to sums one pair's pad for each blinding of an upload. The keyring is either's.
func (k *keyring) addBlindingPads(sums scalars, p pair, label Label, n nonce) error {
	seed, err := k.expand(p, blindDomain+string(label[:])+string(n[:]))
	if err != nil {
		return err
	}
	defer clear(seed[:])
	stream := keystream.New((*[32]byte)(&seed), 0)
	for i := range sums {
		var uniform [64]byte
		stream.XORKeyStream(uniform[:], uniform[:])
		sums[i] = sums[i].Add(pedersen.Reduce(uniform))
	}
	return nil
}

// drawBlindings returns count blindings, and the corrections of each seat beyond the threshold.
func (c *Client) drawBlindings(r *Round, n nonce, count int) (blindings, corrections scalars, err error) {
	pads := make([]scalars, len(r.committee))
	for seat, decryptor := range r.committee {
		pads[seat] = make(scalars, count)
		defer clear(pads[seat])
		if err := c.keys.addBlindingPads(pads[seat], pair{c.keys.public, decryptor}, r.label, n); err != nil {
			return nil, nil, err
		}
	}
	var first []int
	for seat := range r.params.Threshold {
		first = append(first, seat)
	}
	f := through(first)
	for seat := len(first); seat < len(pads); seat++ {
		for i, share := range f.at(seat+1, pads) {
			corrections = append(corrections, share.Sub(pads[seat][i]))
		}
	}
	return f.at(0, pads), corrections, nil
}

// A curve takes the shares of some seats to any other point of their polynomial.
type curve struct {
	seats   []int
	weights scalars // barycentric
}

func through(seats []int) curve {
	f := curve{seats, make(scalars, len(seats))}
	for j, seat := range seats {
		f.weights[j] = f.vanishing(j, seat+1).Invert()
	}
	return f
}

// vanishing returns, at x, the product that is zero at the point of every seat but the j-th.
func (f curve) vanishing(j, x int) pedersen.Scalar {
	product := pedersen.ScalarOf(1)
	for k, seat := range f.seats {
		if k != j {
			product = product.Mul(pedersen.ScalarOf(int64(x - seat - 1)))
		}
	}
	return product
}

// at returns each polynomial's value at x, given the shares by seat.
func (f curve) at(x int, shares []scalars) scalars {
	values := make(scalars, len(shares[f.seats[0]]))
	for j, seat := range f.seats {
		factor := f.weights[j].Mul(f.vanishing(j, x))
		for i, share := range shares[seat] {
			values[i] = values[i].Add(factor.Mul(share))
		}
	}
	return values
}

func (s scalars) add(other scalars) {
	for i := range s {
		s[i] = s[i].Add(other[i])
	}
}

func (s scalars) appendTo(dst []byte) []byte {
	for _, scalar := range s {
		encoded := scalar.Bytes()
		dst = append(dst, encoded[:]...)
	}
	return dst
}

// parseScalars reads whole scalars.
func parseScalars(data []byte) (all scalars, err error) {
	for encoded := range slices.Chunk(data, pedersen.ScalarSize) {
		scalar, err := pedersen.ParseScalar(encoded)
		if err != nil {
			return nil, errOutOfRange
		}
		all = append(all, scalar)
	}
	return all, nil
}
