package fast

import (
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/secagg/crt"
	"github.com/nfsa-fl/nfsa/secagg/khprf"
)

// A mask has q = p_c*G for one more prime G, as docs/spec/protocol.md explains. A block of the masked
// values is a row of residues for each slot, and then a row of low parts.
type mask struct {
	config  paper.MaskConfig
	keys    space // modulo the slots' primes, and then G
	slots   []crt.Slot
	prf     *khprf.PRF
	columns int // coefficients in all blocks together
}

// Mask lets narrow values share primes of about 32 bits.
func (Arithmetic) Mask(c paper.MaskConfig) (paper.Mask, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	digits := min(c.Packing, 32/c.Bits)
	width, count := max(26, digits*c.Bits), ceilDiv(c.Packing, digits)
	primes, err := crt.Primes(width, count)
	if err != nil {
		return nil, err
	}
	guard, err := crt.Primes(max(24, c.DeltaBits+9), 1)
	if err != nil {
		return nil, err
	}
	degree := 2048
	for degree < 8192 && khprf.MaxOutputBits(degree) < count*width+c.DeltaBits {
		degree *= 2
	}
	m := &mask{config: c, keys: newSpace(slices.Concat(primes, guard), degree), columns: ceilDiv(c.Length, count*digits)}
	for _, p := range primes {
		m.slots = append(m.slots, crt.Slot{Prime: p, Bits: c.Bits, Digits: digits})
	}
	m.prf, err = khprf.New(khprf.Config{Degree: degree, Primes: primes, Guard: guard[0], Delta: 1 << c.DeltaBits})
	return m, err
}

func (m *mask) Config() paper.MaskConfig { return m.config }
func (m *mask) Keys() paper.Space        { return m.keys }

func (m *mask) Noise() float64 {
	return math.Log2(float64(m.keys.primes[len(m.slots)])) - float64(m.config.DeltaBits)
}

func (m *mask) size() int {
	size := kernel.PackedSize(m.columns, m.config.DeltaBits)
	for _, p := range m.keys.primes[:len(m.slots)] {
		size += kernel.PackedSize(m.columns, p.Width())
	}
	return size
}

// blocks yields the first column of each block, and how many it has.
func (m *mask) blocks(yield func(first, columns int) bool) {
	for first := 0; first < m.columns && yield(first, min(m.keys.length, m.columns-first)); {
		first += m.keys.length
	}
}

func (m *mask) open(key paper.Vector, round uint64) (*khprf.Output, error) {
	var input [16]byte
	binary.LittleEndian.PutUint64(input[:], round)
	return m.prf.Open(key.(vector).words, input)
}

func (m *mask) Hide(dst []byte, values []int32, key paper.Vector, round uint64) ([]byte, error) {
	if len(values) != m.config.Length {
		return nil, fmt.Errorf("got %d values, and the mask takes %d", len(values), m.config.Length)
	}
	f, err := m.open(key, round)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	dst = slices.Grow(dst, m.size())
	scratch := make([]uint64, m.keys.length)
	for first, columns := range m.blocks {
		hi, lo := f.Block(uint32(first / m.keys.length))
		x := scratch[:columns]
		for i, slot := range m.slots {
			if err := slot.Encode(x, take(&values, columns*slot.Digits), slot.Capacity()); err != nil {
				return nil, err
			}
			m.keys.primes[i].Sub(x, x, hi[i])
			dst = appendRow(dst, x, m.keys.primes[i].Width())
		}
		dst = appendRow(dst, lo[:columns], m.config.DeltaBits)
	}
	return dst, nil
}

// take cuts up to n values from the start of *values.
func take(values *[]int32, n int) []int32 {
	head := (*values)[:min(n, len(*values))]
	*values = (*values)[len(head):]
	return head
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }
