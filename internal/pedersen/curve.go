package pedersen

import (
	"fmt"

	"filippo.io/edwards25519"
	"filippo.io/edwards25519/field"
)

// The additions here are those of Hisil, Wong, Carter and Dawson, "Twisted Edwards Curves Revisited", section 3.1.
// They are complete on this curve: doubling and the identity need no branch. The library keeps its mixed addition private.

var curveD, twiceD, oneHalf = func() (d, twiceD, oneHalf field.Element) {
	small := func(x uint32) *field.Element { return new(field.Element).Mult32(new(field.Element).One(), x) }
	d.Negate(d.Multiply(small(121665), d.Invert(small(121666))))
	twiceD.Add(&d, &d)
	oneHalf.Invert(small(2))
	return d, twiceD, oneHalf
}()

// extended is the point (x/z, y/z), with t = xy/z.
type extended struct{ x, y, z, t field.Element }

var identity = extended{y: *new(field.Element).One(), z: *new(field.Element).One()}

// niels is an affine point, made ready to be added. The halves save doubling z in each addition.
type niels struct {
	halves [2]field.Element // (y+x)/2 and (y-x)/2
	dxy    field.Element
}

func (n *niels) set(x, y, xy *field.Element) {
	n.halves[0].Multiply(n.halves[0].Add(y, x), &oneHalf)
	n.halves[1].Multiply(n.halves[1].Subtract(y, x), &oneHalf)
	n.dxy.Multiply(xy, &curveD)
}

// addNiels adds n to p if negative is 0, and subtracts it if negative is 1. The sign picks addresses, not instructions.
func (p *extended) addNiels(n *niels, negative uint) {
	var a, b, c, e, h field.Element
	var fg [2]field.Element
	same, other := negative&1, ^negative&1
	a.Subtract(&p.y, &p.x)
	b.Add(&p.y, &p.x)
	c.Multiply(&p.t, &n.dxy)
	a.Multiply(&a, &n.halves[other])
	b.Multiply(&b, &n.halves[same])
	fg[same].Subtract(&p.z, &c)
	fg[other].Add(&p.z, &c)
	e.Subtract(&b, &a)
	h.Add(&b, &a)
	p.z.Multiply(&fg[0], &fg[1])
	p.x.Multiply(&e, &fg[0])
	p.y.Multiply(&fg[1], &h)
	p.t.Multiply(&e, &h)
}

// add adds q, which may be p itself, to p.
func (p *extended) add(q *extended) {
	var a, b, c, d, e, f, g, h field.Element
	a.Multiply(e.Subtract(&p.y, &p.x), f.Subtract(&q.y, &q.x))
	b.Multiply(g.Add(&p.y, &p.x), h.Add(&q.y, &q.x))
	c.Multiply(&p.t, &q.t)
	d.Multiply(&p.z, &q.z)
	c.Multiply(&c, &twiceD)
	d.Add(&d, &d)
	e.Subtract(&b, &a)
	h.Add(&b, &a)
	f.Subtract(&d, &c)
	g.Add(&d, &c)
	p.t.Multiply(&e, &h)
	p.x.Multiply(&e, &f)
	p.y.Multiply(&g, &h)
	p.z.Multiply(&f, &g)
}

func (p *extended) negate() {
	p.x.Negate(&p.x)
	p.t.Negate(&p.t)
}

// point hands p to the library, which checks that it is on the curve.
func (p *extended) point() (*edwards25519.Point, error) {
	q, err := new(edwards25519.Point).SetExtendedCoordinates(&p.x, &p.y, &p.z, &p.t)
	if err != nil {
		return nil, fmt.Errorf("a sum of points left the curve: %w", err)
	}
	return q, nil
}
