package quantize

import "fmt"

// Digits are the integers that a vector of residues stands for. A client's add up to those of the sum.
type Digits struct {
	Head []int32 // the slots before the rotated tensors
	// Rotated has the values of each of [Layout.Rotated], in steps. They are nil if they fail
	// their checksums, as those of a sum that has wrapped do.
	Rotated [][]int32
}

// Rotated returns the names of the tensors that travel as digits of residues, and their lengths.
func (l *Layout) Rotated() (names []string, lengths []int) {
	for _, s := range l.rotated {
		names, lengths = append(names, l.entries[s.tensor].global.Name), append(lengths, s.to)
	}
	return names, lengths
}

// HeadLen returns the length of [Digits.Head].
func (l *Layout) HeadLen() int { return l.head }

// DigitLimit returns the largest magnitude of a client's digits: its share of the bound, and what
// rounding may add. It is 0 if no tensor is rotated.
func (l *Layout) DigitLimit() int32 {
	if l.Width() == 0 {
		return 0
	}
	return int32(l.compact.capacity())/int32(l.compact.Crowd) + 2
}

// Digits reads a vector from [Layout.EncodeResidues], or a sum as [Layout.DecodeResidues] takes it.
func (l *Layout) Digits(vector []int64, modulus func(i int) uint64) (d Digits, err error) {
	if d.Head, err = l.headOf(vector); err != nil {
		return d, err
	}
	d.Rotated = make([][]int32, len(l.rotated))
	u := unpacker{l, vector, modulus, l.compact.factors()}
	eachSpan(l.rotated, forwards, func(i int, s span) {
		values, release := buffers.Borrow(s.to)
		defer release()
		if u.digits(values, s.tensor) {
			d.Rotated[i] = make([]int32, len(values))
			for j, x := range values {
				d.Rotated[i][j] = int32(x)
			}
		}
	})
	return d, nil
}

// headOf returns the slots before the rotated tensors.
func (l *Layout) headOf(vector []int64) ([]int32, error) {
	switch {
	case l.Width() == 0:
		return nil, errNoResidues
	case len(vector) != l.length:
		return nil, fmt.Errorf("the sum has %d residues, the layout has %d", len(vector), l.length)
	}
	head := make([]int32, l.head)
	for i := range head {
		if head[i] = int32(vector[i]); int64(head[i]) != vector[i] {
			return nil, errImpossible
		}
	}
	return head, nil
}
