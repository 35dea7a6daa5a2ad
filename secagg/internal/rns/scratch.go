package rns

import (
	"math/bits"
	"sync"
)

// pools holds wiped Scratch values, by the base-2 logarithm of their capacity.
var pools [bits.UintSize]sync.Pool

// Scratch is pooled working memory, which may hold secrets until Release.
type Scratch struct{ Words []uint64 }

// Borrow returns n zero words.
func Borrow(n int) *Scratch {
	class := bits.Len(uint(max(n, 1) - 1))
	s, ok := pools[class].Get().(*Scratch)
	if !ok {
		s = &Scratch{make([]uint64, 1<<class)}
	}
	s.Words = s.Words[:n]
	return s
}

// Release wipes s and gives it back. The caller must keep no part of it.
func (s *Scratch) Release() {
	clear(s.Words)
	pools[bits.Len(uint(cap(s.Words)-1))].Put(s)
}
