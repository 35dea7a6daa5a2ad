package kernel

import "math/bits"

// Dot returns the sum of x[i]*c[i] mod p, for public reduced c and any |x| below 2^62.
func (p Modulus) Dot(x []int64, c []uint64) (sum uint64) {
	lift := uint64(p) << (64 - p.Width()) // a multiple of p above every |x|
	for i, signed := range x {
		// By Shoup's method, the product is below 2p.
		whole := uint64(signed) + lift&uint64(signed>>63)
		estimate, _ := bits.Mul64(whole, p.quotient(c[i]))
		sum = p.wrap(sum + p.wrap(whole*c[i]-estimate*uint64(p)-uint64(p)) - uint64(p))
	}
	return sum
}
