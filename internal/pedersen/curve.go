package pedersen

import (
	"fmt"

	"filippo.io/edwards25519"
	"filippo.io/edwards25519/field"
	fp "github.com/cloudflare/circl/math/fp25519"
)

// The additions here are those of Hisil, Wong, Carter and Dawson, "Twisted Edwards Curves Revisited", section 3.1.
// They are complete on this curve: doubling and the identity need no branch. The library keeps its mixed addition private.
// They take CIRCL's field, whose four words multiply faster than the library's five.

var curveD, twiceD, oneHalf = func() (d, twiceD, oneHalf fp.Elt) {
	fp.Inv(&d, &fp.Elt{0x42, 0xdb, 0x01}) // 121666
	fp.Mul(&d, &d, &fp.Elt{0x41, 0xdb, 0x01})
	fp.Neg(&d, &d)
	fp.Add(&twiceD, &d, &d)
	fp.Inv(&oneHalf, &fp.Elt{2})
	return d, twiceD, oneHalf
}()

// extended is the point (x/z, y/z), with t = xy/z.
type extended struct{ x, y, z, t fp.Elt }

var identity = extended{y: fp.Elt{1}, z: fp.Elt{1}}

// niels is an affine point, made ready to be added. The halves save doubling z in each addition.
type niels struct {
	halves [2]fp.Elt // (y+x)/2 and (y-x)/2
	dxy    fp.Elt
}

func (n *niels) set(x, y, xy *field.Element) {
	n.halves, n.dxy = [2]fp.Elt{fp.Elt(y.Bytes()), fp.Elt(x.Bytes())}, fp.Elt(xy.Bytes())
	fp.AddSub(&n.halves[0], &n.halves[1])
	fp.Mul(&n.halves[0], &n.halves[0], &oneHalf)
	fp.Mul(&n.halves[1], &n.halves[1], &oneHalf)
	fp.Mul(&n.dxy, &n.dxy, &curveD)
}

// addNiels adds n to p if negative is 0, and subtracts it if negative is 1. The sign picks addresses, not instructions.
func (p *extended) addNiels(n *niels, negative uint) {
	var h, e fp.Elt
	var gf [2]fp.Elt
	same, other := negative&1, ^negative&1
	gf[0] = p.z
	fp.AddSub(&p.y, &p.x)
	fp.Mul(&gf[1], &p.t, &n.dxy)
	fp.Mul(&h, &p.y, &n.halves[same])
	fp.Mul(&e, &p.x, &n.halves[other])
	fp.AddSub(&gf[0], &gf[1])
	fp.AddSub(&h, &e)
	p.set(&e, &gf[other], &gf[same], &h)
}

// add adds q, which may be p itself, to p.
func (p *extended) add(q *extended) {
	var g, f fp.Elt
	h, e, sum, difference := p.y, p.x, q.y, q.x
	fp.AddSub(&h, &e)
	fp.AddSub(&sum, &difference)
	fp.Mul(&f, &p.t, &q.t)
	fp.Mul(&g, &p.z, &q.z)
	fp.Mul(&h, &h, &sum)
	fp.Mul(&e, &e, &difference)
	fp.Mul(&f, &f, &twiceD)
	fp.Add(&g, &g, &g)
	fp.AddSub(&h, &e)
	fp.AddSub(&g, &f)
	p.set(&e, &f, &g, &h)
}

// set ends an addition, from the four values that have these names in the paper.
func (p *extended) set(e, f, g, h *fp.Elt) {
	fp.Mul(&p.z, f, g)
	fp.Mul(&p.x, e, f)
	fp.Mul(&p.y, g, h)
	fp.Mul(&p.t, e, h)
}

func (p *extended) negate() {
	fp.Neg(&p.x, &p.x)
	fp.Neg(&p.t, &p.t)
}

// point hands p to the library, which checks that it is on the curve.
func (p *extended) point() (*edwards25519.Point, error) {
	element := func(x fp.Elt) *field.Element {
		fp.Modp(&x)
		e, _ := new(field.Element).SetBytes(x[:]) // it fails only for another length
		return e
	}
	q, err := new(edwards25519.Point).SetExtendedCoordinates(element(p.x), element(p.y), element(p.z), element(p.t))
	if err != nil {
		return nil, fmt.Errorf("a sum of points left the curve: %w", err)
	}
	return q, nil
}
