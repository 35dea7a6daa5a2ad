package kernel

// SubFromSigned sets dst = values - dst. It reports whether every |value| is
// below p; if not, dst is meaningless.
func (p Modulus) SubFromSigned(dst []uint64, values []int64) bool {
	values = values[:len(dst)]
	var signs uint64
	r, n := vector(len(dst))
	if n > 0 {
		signs = r.subFromSigned(&dst[0], &values[0], n, uint64(p))
	}
	for i := n; i < len(dst); i++ {
		v := uint64(values[i])
		signs |= margin(v, uint64(p)-1) >> 63
		dst[i] = p.wrap(p.wrap(v) - dst[i])
	}
	return signs == 0
}

// Center sets dst to the numbers nearest zero that have the residues x, for an odd p.
func (p Modulus) Center(dst []int64, x []uint64) {
	x = x[:len(dst)]
	r, n := vector(len(dst))
	if n > 0 {
		r.center(&dst[0], &x[0], n, uint64(p))
	}
	for i := n; i < len(dst); i++ {
		dst[i] = int64(p.centered(x[i]))
	}
}

// centered returns the number nearest zero that has the residue x, in two's complement.
func (p Modulus) centered(x uint64) uint64 {
	return x - uint64(p)&uint64(int64(uint64(p)/2-x)>>63)
}
