package kernel

// Dot returns the sum of x[i]*c[i] mod p, for public reduced c and any |x| below 2^62.
func (p Modulus) Dot(x []int64, c []uint64) (sum uint64) {
	lift := uint64(p) << (64 - p.Width()) // a multiple of p above every |x|
	for i, signed := range x {
		f := factor{c[i], p.quotient(c[i])}
		product := f.times(uint64(signed)+lift&uint64(signed>>63), uint64(p))
		sum = p.wrap(sum + p.wrap(product-uint64(p)) - uint64(p))
	}
	return sum
}
