package kernel

// butterflies is the portable transform. It never reduces a sum: products are
// below 2p, and each layer at most doubles that, so 13 layers stay below
// p*2^14, which a word holds for every Modulus.
type butterflies struct {
	p     Modulus
	roots []factor
	// scale undoes the 1/2^64 of the product, and the doubling in each layer.
	scale uint64
}

// butterfly returns x+y and (x-y)*f. offset is a multiple of p that is at least y.
func (f *factor) butterfly(x, y, p, offset uint64) (sum, difference uint64) {
	return x + y, f.times(x+offset-y, p)
}

func (f *factor) smallButterfly(x, y, p, offset uint64) (sum, difference uint64) {
	return x + y, f.smallTimes(x+offset-y, p)
}

func newButterflies(p Modulus, roots []uint64) *butterflies {
	f := &butterflies{p: p, roots: make([]factor, len(roots)), scale: p.Mul(p.Mul(1<<32, 1<<32), p.Inverse(uint64(len(roots))))}
	for i, w := range roots {
		f.roots[i] = factor{w, p.quotient(w)}
	}
	return f
}

// offset is above every input of a layer.
func (f *butterflies) offset() uint64 { return uint64(f.p) * maxDegree }

// small reports that p*p*2^14 fits a word, as it does for the guard primes.
func (f *butterflies) small() bool { return f.p < 1<<25 }

// begin sets x to the product of a and b, after every layer but the last.
func (f *butterflies) begin(x, a, b []uint64) {
	f.product(x, a, b)
	f.first(x)
	span := 8
	for ; 4*span < len(x); span *= 4 {
		f.double(x, span)
	}
	if 2*span < len(x) {
		f.single(x, span)
	}
}

func (f *butterflies) product(x, a, b []uint64) {
	p, inverse := uint64(f.p), f.p.wordInverse()
	a, b = a[:len(x)], b[:len(x)]
	for i := 0; i < len(x)-1; i += 2 {
		x[i] = montgomery(a[i], b[i], p, inverse)
		x[i+1] = montgomery(a[i+1], b[i+1], p, inverse)
	}
}

// first does the layers of spans 1, 2 and 4.
func (f *butterflies) first(x []uint64) {
	p, offset, groups := uint64(f.p), f.offset(), len(x)/8
	for g := range groups {
		v, at := (*[8]uint64)(x[8*g:8*g+8]), groups+g
		ones, twos, four := (*[4]factor)(f.roots[4*at:4*at+4]), (*[2]factor)(f.roots[2*at:2*at+2]), &f.roots[at]
		x0, x1 := ones[0].butterfly(v[0], v[1], p, offset)
		x2, x3 := ones[1].butterfly(v[2], v[3], p, offset)
		x0, x2 = twos[0].butterfly(x0, x2, p, offset)
		x1, x3 = twos[0].butterfly(x1, x3, p, offset)
		x4, x5 := ones[2].butterfly(v[4], v[5], p, offset)
		x6, x7 := ones[3].butterfly(v[6], v[7], p, offset)
		x4, x6 = twos[1].butterfly(x4, x6, p, offset)
		x5, x7 = twos[1].butterfly(x5, x7, p, offset)
		v[0], v[4] = four.butterfly(x0, x4, p, offset)
		v[1], v[5] = four.butterfly(x1, x5, p, offset)
		v[2], v[6] = four.butterfly(x2, x6, p, offset)
		v[3], v[7] = four.butterfly(x3, x7, p, offset)
	}
}

// single does the layer of this span.
func (f *butterflies) single(x []uint64, span int) {
	p, offset := uint64(f.p), f.offset()
	for at := len(x) / (2 * span); len(x) > 0; at, x = at+1, x[2*span:] {
		a, b, root := x[:span], x[span:][:span], f.roots[at]
		for i := range a {
			a[i], b[i] = root.butterfly(a[i], b[i], p, offset)
		}
	}
}

// double does the layer of this span and the next.
func (f *butterflies) double(x []uint64, span int) {
	p, offset := uint64(f.p), f.offset()
	for at := len(x) / (4 * span); len(x) > 0; at, x = at+1, x[4*span:] {
		a, b, c, d := x[:span], x[span:][:span], x[2*span:][:span], x[3*span:][:span]
		left, right, both := f.roots[2*at], f.roots[2*at+1], f.roots[at]
		if f.small() {
			for i := range a {
				x0, x1 := left.smallButterfly(a[i], b[i], p, offset)
				x2, x3 := right.smallButterfly(c[i], d[i], p, offset)
				a[i], c[i] = both.smallButterfly(x0, x2, p, offset)
				b[i], d[i] = both.smallButterfly(x1, x3, p, offset)
			}
			continue
		}
		for i := range a {
			x0, x1 := left.butterfly(a[i], b[i], p, offset)
			x2, x3 := right.butterfly(c[i], d[i], p, offset)
			a[i], c[i] = both.butterfly(x0, x2, p, offset)
			b[i], d[i] = both.butterfly(x1, x3, p, offset)
		}
	}
}

// finish does the last layer, whose root joins the scale, and reduces x.
func (f *butterflies) finish(x []uint64) {
	p, offset, half := f.p, f.offset(), len(x)/2
	sums, differences := p.ratio(f.scale), p.ratio(p.Mul(f.scale, f.roots[1].w))
	a, b := x[:half], x[half:][:half]
	for i := range a {
		a[i], b[i] = p.residue(sums.of(a[i]+b[i])), p.residue(differences.of(a[i]+offset-b[i]))
	}
}

// finishDiff is finish, and then x = c*(x - z), with one reduction.
func (f *butterflies) finishDiff(x, z []uint64, c uint64) {
	p, offset, half, scale := f.p, f.offset(), len(x)/2, f.p.Mul(c, f.scale)
	sums, differences, minus := p.ratio(scale), p.ratio(p.Mul(scale, f.roots[1].w)), p.ratio(p.Mul(c, uint64(p)-1))
	a, b, za, zb := x[:half], x[half:][:half], z[:half], z[half:][:half]
	for i := range a {
		sum, difference := a[i]+b[i], a[i]+offset-b[i]
		a[i] = p.residue(sums.of(sum) + minus.of(za[i]))
		b[i] = p.residue(differences.of(difference) + minus.of(zb[i]))
	}
}
