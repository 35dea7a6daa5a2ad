package wire

import "sync/atomic"

// A Meter shows any goroutine how far a body has come.
type Meter struct{ done, size atomic.Int64 }

func (m *Meter) start(size int64) {
	m.done.Store(0)
	m.size.Store(size)
}

// Resume counts bytes that came before the body.
func (m *Meter) Resume(bytes int64) {
	m.size.Add(bytes)
	m.done.Add(bytes)
}

// Read returns zeros unless a body of several chunks is under way.
func (m *Meter) Read() (done, size int64) {
	if size, done = m.size.Load(), m.done.Load(); size <= ChunkSize || done >= size {
		return 0, 0
	}
	return done, size
}
