// Package cache remembers the results of slow, deterministic functions.
package cache

import "sync"

// A Map holds a bounded number of results, so that peers cannot make it grow.
// It is safe for concurrent use.
type Map[K comparable, V any] struct {
	limit int

	mu      sync.RWMutex
	entries map[K]V
}

// New returns a Map of at most limit entries.
func New[K comparable, V any](limit int) *Map[K, V] {
	return &Map[K, V]{limit: limit, entries: make(map[K]V)}
}

// Get returns the value for key, from compute if it is not held. Errors are not
// remembered. A full Map forgets an arbitrary entry, which, unlike forgetting
// the oldest, still hits when the keys come in a cycle longer than the limit.
func (m *Map[K, V]) Get(key K, compute func(K) (V, error)) (V, error) {
	m.mu.RLock()
	value, ok := m.entries[key]
	m.mu.RUnlock()
	if ok {
		return value, nil
	}
	value, err := compute(key)
	if err != nil {
		return value, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for other := range m.entries {
		if len(m.entries) < m.limit {
			break
		}
		delete(m.entries, other)
	}
	m.entries[key] = value
	return value, nil
}
