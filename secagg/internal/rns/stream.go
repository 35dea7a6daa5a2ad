package rns

import (
	"sync"

	"github.com/nfsa-fl/nfsa/internal/kernel"
)

const (
	// chunk is the most key stream made at once: little enough to stay in the first-level cache.
	chunk = 8192
	batch = kernel.StreamBatch
	// margin is a cache line. The one before a chunk holds the part of a word that a
	// refill carries over, and the one after lets vector loads run past the end.
	margin = 64
)

var streams = sync.Pool{New: func() any { return &Stream{buf: new([margin + chunk + margin]byte)} }}

// A Stream draws uniform residues from the AES-CTR key stream that starts at counter zero.
type Stream struct {
	keys kernel.KeyStream
	made uint64 // the offset in the key stream of buf[end]

	// buf[start:end] is unread. By itself, the array is aligned to a cache line.
	buf        *[margin + chunk + margin]byte
	start, end int
}

// NewStream returns the stream of an AES key. The caller must Close it.
func NewStream(key []byte) (*Stream, error) {
	s := streams.Get().(*Stream)
	if err := s.keys.SetKey(key); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

// Close wipes the key and the buffered key stream.
func (s *Stream) Close() {
	clear(s.buf[:])
	*s = Stream{buf: s.buf}
	streams.Put(s)
}

// MoveTo goes to a byte offset that is a multiple of the AES block size. A
// short step forward allocates nothing.
func (s *Stream) MoveTo(offset uint64) {
	if offset > s.made && offset-s.made <= chunk {
		s.start = s.end
		s.refill(int(offset - s.made))
	}
	if unread := uint64(s.end - s.start); offset <= s.made && s.made-offset <= unread {
		s.start = s.end - int(s.made-offset)
		return
	}
	s.made, s.start, s.end = offset, 0, 0
}

// Fill draws each residue of row by rejection. Its timing depends only on the
// words that it discards.
func (s *Stream) Fill(row []uint64, p kernel.Modulus) {
	size := p.WordSize()
	for len(row) > 0 {
		if s.end-s.start < size {
			s.refill(len(row) * size)
		}
		offered := min(len(row), (s.end-s.start)/size)
		accepted := p.Sample(row[:offered], s.buf[s.start:])
		row = row[accepted:]
		s.start += min(accepted+1, offered) * size
	}
}

// refill makes about want more bytes, and at most a chunk.
func (s *Stream) refill(want int) {
	n := min(chunk, (want+batch-1)&^(batch-1))
	unread := s.buf[s.start:s.end]
	s.start, s.end = margin-len(unread), margin+n
	copy(s.buf[s.start:], unread)
	s.keys.ReadAt(s.buf[margin:s.end], s.made)
	s.made += uint64(n)
}
