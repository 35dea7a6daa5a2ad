package stage

import "sync"

// Longer vectors than this go back to the garbage collector at once.
const maxPooled = 1 << 24

// A pool lends vectors, which the borrower grows.
type pool[T any] struct{ free sync.Pool }

func (p *pool[T]) borrow(length int) (vector *[]T, release func()) {
	if length > maxPooled {
		return new([]T), func() {}
	}
	vector, ok := p.free.Get().(*[]T)
	if !ok {
		vector = new([]T)
	}
	return vector, func() { p.free.Put(vector) }
}
