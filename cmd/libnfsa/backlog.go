package main

import "sync"

// A backlog holds what the core has to say until Python fetches it. It is safe for concurrent use.
type backlog[T any] struct {
	mu    sync.Mutex
	items []T
}

// add keeps the newest items, up to limit: Python may be busy for long.
func (b *backlog[T]) add(item T, limit int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.items = append(b.items[max(0, len(b.items)-limit+1):], item)
}

func (b *backlog[T]) drain() []T {
	b.mu.Lock()
	defer b.mu.Unlock()
	items := b.items
	b.items = nil
	return items
}
