package plain

import (
	"crypto/sha256"
	"fmt"
	"math"
	"math/big"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
)

// A Mask is the paper's masking, with its CRT encoding.
type Mask struct {
	config paper.MaskConfig
	ring   ring
	crt    crt
	masked space // modulo Delta*p_c
}

// Mask returns a *[Mask]. It takes parameters that leave no [Mask.Noise], since the paper measures some.
func (a Arithmetic) Mask(c paper.MaskConfig) (paper.Mask, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	if a.Degree < 2 || a.Degree&(a.Degree-1) != 0 || a.ModulusBits < 32 {
		return nil, fmt.Errorf("no ring for %+v: the degree must be a power of two, and q have 32 bits or more", a)
	}
	m := &Mask{config: c, ring: newRing(a.Degree, a.ModulusBits), crt: newCRT(c.Bits, c.Packing)}
	m.masked = space{new(big.Int).Lsh(m.crt.product, uint(c.DeltaBits)), (c.Length + c.Packing - 1) / c.Packing}
	return m, nil
}

func (m *Mask) Config() paper.MaskConfig { return m.config }
func (m *Mask) Keys() paper.Space        { return m.ring.space }

func (m *Mask) Noise() float64 {
	ratio, _ := new(big.Rat).SetFrac(m.ring.q, m.masked.q).Float64()
	return math.Log2(ratio)
}

// Encode returns Delta*CRT(values), the first step of [Mask.Hide], which the paper times apart.
func (m *Mask) Encode(values []int32) (paper.Vector, error) {
	if len(values) != m.config.Length {
		return nil, fmt.Errorf("got %d values, and the mask takes %d", len(values), m.config.Length)
	}
	encoded := m.masked.zero()
	m.crt.encode(encoded.at, values)
	for i := range encoded.at {
		encoded.at[i].Lsh(&encoded.at[i], uint(m.config.DeltaBits))
	}
	return encoded, nil
}

func (m *Mask) Hide(dst []byte, values []int32, key paper.Vector, round uint64) ([]byte, error) {
	c, err := m.Encode(values)
	if err != nil {
		return nil, err
	}
	c.Sub(m.prf(key, round))
	return c.Append(dst), nil
}

// prf returns F = floor(INTT(H . key) * Delta*p_c / q). The paper's notation has one H for a
// round, but each block needs its own: one H for two blocks would reveal their difference.
func (m *Mask) prf(key paper.Vector, round uint64) vector {
	f, y, c := m.masked.zero(), m.ring.zero(), calculator{q: m.ring.q}
	var remainder big.Int
	for from := 0; from < len(f.at); from += len(y.at) {
		y.Draw(sha256.Sum256(fmt.Appendf(nil, "H of round %d from %d", round, from)))
		y.each(key, c.mul)
		m.ring.inverseNTT(y.at)
		for i := range min(len(y.at), len(f.at)-from) {
			c.quotient.QuoRem(c.product.Mul(&y.at[i], m.masked.q), m.ring.q, &remainder)
			f.at[from+i].Set(&c.quotient)
		}
	}
	return f
}

type total struct {
	mask      *Mask
	sum, term vector
}

func (m *Mask) Total() paper.Total { return total{m, m.masked.zero(), m.masked.zero()} }

func (t total) Add(masked []byte) error {
	if err := t.term.Parse(masked); err != nil {
		return err
	}
	t.sum.Add(t.term)
	return nil
}

func (t total) Unmask(key paper.Vector, round uint64) ([]int32, error) {
	y := t.mask.prf(key, round)
	y.Add(t.sum)
	for i := range y.at {
		y.at[i].Rsh(&y.at[i], uint(t.mask.config.DeltaBits))
	}
	values := make([]int32, t.mask.config.Length)
	t.mask.crt.decode(values, y.at)
	return values, nil
}
