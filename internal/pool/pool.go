// Package pool lends out buffers as long as a model, which each round would otherwise allocate anew.
package pool

import "sync"

// Longer buffers than this go back to the garbage collector at once.
const maxPooled = 1 << 24

// A Pool is safe for concurrent use, and its zero value is ready.
type Pool[T any] struct{ free sync.Pool }

// Borrow returns a buffer of this length, with any content.
func (p *Pool[T]) Borrow(length int) (buffer []T, release func()) {
	if length > maxPooled {
		return make([]T, length), func() {}
	}
	pooled, ok := p.free.Get().(*[]T)
	if !ok || cap(*pooled) < length {
		pooled = new(make([]T, length))
	}
	return (*pooled)[:length], func() { p.free.Put(pooled) }
}
