package kernel

import (
	"fmt"
	"sync"

	"github.com/tuneinsight/lattigo/v5/ring"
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
	p      Modulus
	ring   *ring.SubRing
	tables sync.Map // *routines to *rootTable
}

// A rootTable is a Transform's constants in the form that one set of routines takes.
type rootTable struct {
	w, quotient          []uint64
	reduction            uint64
	scale, scaleQuotient uint64
}

// NewTransform returns the transform of degree n, a power of two, modulo a
// prime p that is 1 modulo 2n.
func NewTransform(n int, p Modulus) (*Transform, error) {
	if n < minDegree || n > maxDegree || p.Width() > MaxModulusBits {
		return nil, fmt.Errorf("no transform of degree %d modulo %d: degrees are %d to %d, and primes have up to %d bits",
			n, p, minDegree, maxDegree, MaxModulusBits)
	}
	r, err := ring.NewRing(n, []uint64{uint64(p)})
	if err != nil {
		return nil, fmt.Errorf("no transform of degree %d modulo %d: %w", n, p, err)
	}
	return &Transform{p: p, ring: r.SubRings[0]}, nil
}

// InverseProduct sets dst to the coefficients of the product of two
// polynomials that are given by their values. dst may be a or b.
func (t *Transform) InverseProduct(dst, a, b []uint64) {
	n, p := t.ring.N, uint64(t.p)
	dst, a, b = dst[:n], a[:n], b[:n]
	r := active()
	if r == nil {
		t.ring.MulCoeffsBarrett(a, b, dst)
		t.ring.INTT(dst, dst)
		return
	}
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
	r.finish(&dst[0], &dst[0], n, p, roots.scale, roots.scaleQuotient)
}

func (t *Transform) table(r *routines) *rootTable {
	if table, ok := t.tables.Load(r); ok {
		return table.(*rootTable)
	}
	n := t.ring.N
	table := &rootTable{w: make([]uint64, n), quotient: make([]uint64, n)}
	for i, root := range t.ring.RootsBackward {
		table.w[i], table.quotient[i] = r.factor(ring.IMForm(root, uint64(t.p), t.ring.MRedConstant), t.p)
	}
	reduction, excess := r.reduction(t.p)
	table.reduction = reduction
	table.scale, table.scaleQuotient = r.factor(t.p.Mul(excess, t.p.Inverse(uint64(n))), t.p)
	t.tables.Store(r, table)
	return table
}
