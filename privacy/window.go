package privacy

import "slices"

// windowLen is how much of a sum is held at a time.
const windowLen = 1 << 21

// A window moves over a sum as its integers are asked for, which must be in order.
type window struct {
	read   func(dst []int32, from int) error
	length int

	piece []int32
	from  int
	peak  int32 // the largest magnitude so far
	err   error // once a piece has failed, the integers mean nothing
}

func (w *window) at(i int) float64 {
	if i-w.from >= len(w.piece) {
		w.moveTo(i)
	}
	return float64(w.piece[i-w.from])
}

func (w *window) moveTo(i int) {
	n := min(windowLen, w.length-i)
	w.from, w.piece = i, slices.Grow(w.piece[:0], n)[:n]
	if w.err == nil {
		w.err = w.read(w.piece, i)
	}
	w.peak = max(w.peak, slices.Max(w.piece), -slices.Min(w.piece))
}
