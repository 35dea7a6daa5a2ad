package kernel

import (
	"fmt"
	"math/bits"
	"sync"
)

const (
	minDegree = 64
	maxDegree = 8192
	// lazyBits leaves room in 52 bits for a residue below 2p to double in each
	// of the 13 layers of maxDegree.
	lazyBits = 38
)

// layers is the assembly for the Gentleman-Sande butterflies. The layer that
// pairs elements span apart takes its roots from index n/(2*span) onwards.
type layers struct {
	// first multiplies a by b and does every layer with a span of up to lanes.
	first func(dst, a, b *uint64, n int, w, quotient *uint64, p, reduction uint64)
	// single does the layer of this span, and double the next one too.
	single, double func(x *uint64, n, span int, w, quotient *uint64, p, reduction uint64)
}

// A Transform is the inverse negacyclic NTT of one degree modulo one prime.
// Element i of its input is the polynomial's value at psi^(2*bitrev(i)+1), where
// psi = g^((p-1)/(2n)) and g is the smallest primitive root of p.
type Transform struct {
	p        Modulus
	n        int
	psi      uint64
	portable func() *butterflies
	tables   sync.Map // *routines to *rootTable
}

// A rootTable is a Transform's constants in the form that one set of routines takes.
type rootTable struct {
	w, quotient []uint64
	reduction   uint64
	scale       uint64 // what the last layer's results must be multiplied by
}

// NewTransform returns the transform of degree n, a power of two, modulo a
// prime p that is 1 modulo 2n.
func NewTransform(n int, p Modulus) (*Transform, error) {
	if n < minDegree || n > maxDegree || n&(n-1) != 0 || p.Width() > MaxModulusBits {
		return nil, fmt.Errorf("no transform of degree %d modulo %d: degrees are powers of two from %d to %d, and primes have up to %d bits",
			n, p, minDegree, maxDegree, MaxModulusBits)
	}
	order := uint64(2 * n)
	if uint64(p)%order != 1 || !IsPrime(uint64(p)) {
		return nil, fmt.Errorf("no transform of degree %d modulo %d, which is not a prime that is 1 modulo %d", n, p, order)
	}
	t := &Transform{p: p, n: n, psi: p.power(p.generator(), uint64(p)/order)}
	t.portable = sync.OnceValue(func() *butterflies { return newButterflies(p, t.roots()) })
	return t, nil
}

// roots returns psi^-bitrev(i) for each i below n.
func (t *Transform) roots() []uint64 {
	roots, inverse := make([]uint64, t.n), t.p.Inverse(t.psi)
	roots[0] = 1
	for known := 1; known < t.n; known *= 2 {
		t.p.Scale(roots[known:2*known], roots, t.p.power(inverse, uint64(t.n>>bits.Len(uint(known)))))
	}
	return roots
}

// InverseProduct sets dst to the coefficients of the product of two
// polynomials that are given by their values. dst may be a or b.
func (t *Transform) InverseProduct(dst, a, b []uint64) {
	dst, a, b = dst[:t.n], a[:t.n], b[:t.n]
	r := active()
	if r == nil {
		f := t.portable()
		f.begin(dst, a, b)
		f.finish(dst)
		return
	}
	w, quotient := r.factor(t.layers(r, dst, a, b), t.p)
	r.finish(&dst[0], &dst[0], t.n, uint64(t.p), w, quotient)
}

// InverseProductDiff sets dst = c*(y - z), for a public c, where y is what InverseProduct
// gives for a and b, and z is below both p and 2^32. dst may be a or b.
func (t *Transform) InverseProductDiff(dst, a, b, z []uint64, c uint64) {
	dst, a, b, z = dst[:t.n], a[:t.n], b[:t.n], z[:t.n]
	r, p := active(), t.p
	if r == nil {
		f := t.portable()
		f.begin(dst, a, b)
		f.finishDiff(dst, z, c)
		return
	}
	w, quotient := r.factor(p.Mul(c, t.layers(r, dst, a, b)), p)
	minusW, minusQuotient := r.factor(p.Mul(c, uint64(p)-1), p)
	r.finishDiff(&dst[0], &z[0], t.n, uint64(p), w, quotient, minusW, minusQuotient)
}

// layers leaves in dst what the routines finish, and returns the scale to finish it with.
func (t *Transform) layers(r *routines, dst, a, b []uint64) (scale uint64) {
	n, p := t.n, uint64(t.p)
	l, roots := &r.eager, t.table(r)
	if t.p.Width() <= lazyBits {
		l = &r.lazy
	}
	w, quotient := &roots.w[0], &roots.quotient[0]
	l.first(&dst[0], &a[0], &b[0], n, w, quotient, p, roots.reduction)
	span := 2 * r.lanes
	for ; 4*span <= n; span *= 4 {
		l.double(&dst[0], n, span, w, quotient, p, roots.reduction)
	}
	if span < n {
		l.single(&dst[0], n, span, w, quotient, p, roots.reduction)
	}
	return roots.scale
}

func (t *Transform) table(r *routines) *rootTable {
	if table, ok := t.tables.Load(r); ok {
		return table.(*rootTable)
	}
	table := &rootTable{w: t.roots(), quotient: make([]uint64, t.n)}
	for i, root := range table.w {
		table.w[i], table.quotient[i] = r.factor(root, t.p)
	}
	reduction, excess := r.reduction(t.p)
	table.reduction, table.scale = reduction, t.p.Mul(excess, t.p.Inverse(uint64(t.n)))
	t.tables.Store(r, table)
	return table
}
