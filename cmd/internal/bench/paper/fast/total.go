package fast

import (
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/internal/kernel"
)

// unbounded is a modulus that no sum of low parts reaches.
const unbounded kernel.Modulus = 1 << 40

type total struct {
	*mask
	rows    [][]uint64 // for each slot, and then the low parts
	scratch []uint64
}

func (m *mask) Total() paper.Total {
	t := total{m, make([][]uint64, len(m.slots)+1), make([]uint64, m.keys.length)}
	for i := range t.rows {
		t.rows[i] = make([]uint64, m.columns)
	}
	return t
}

func (t total) Add(masked []byte) (err error) {
	if err := paper.CheckSize(masked, t.size()); err != nil {
		return err
	}
	for first, columns := range t.blocks {
		term := t.scratch[:columns]
		for i, row := range t.rows {
			ofTerm, ofSum := t.keys.primes[i], t.keys.primes[i]
			if i == len(t.slots) {
				ofTerm, ofSum = 1<<t.config.DeltaBits, unbounded
			}
			if masked, err = cutRow(term, masked, ofTerm); err != nil {
				return err
			}
			sum := row[first:][:columns]
			ofSum.Add(sum, sum, term)
		}
	}
	return nil
}

func (t total) Unmask(key paper.Vector, round uint64) ([]int32, error) {
	f, err := t.open(key, round)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	values := make([]int32, t.config.Length)
	rest, shift := values, t.config.DeltaBits
	for first, columns := range t.blocks {
		hi, carry := f.Block(uint32(first / t.keys.length))
		for j, lows := range t.rows[len(t.slots)][first:][:columns] {
			carry[j] = (lows + 1<<shift - 1 - carry[j]) >> shift // ceil((lows - lo)/Delta)
		}
		for i, slot := range t.slots {
			x, p := hi[i][:columns], t.keys.primes[i]
			p.Add(x, x, t.rows[i][first:])
			p.Sub(x, x, carry)
			if err := slot.Decode(take(&rest, columns*slot.Digits), x); err != nil {
				return nil, err
			}
		}
	}
	return values, nil
}
