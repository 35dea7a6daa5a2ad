package rns

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"sync"

	"github.com/nfsa-fl/nfsa/internal/kernel"
)

const (
	// chunk is the most key stream made at once: little enough to stay in the first-level cache.
	chunk = 8192
	// batch is the eight AES blocks that the standard library encrypts together.
	batch = 8 * aes.BlockSize
)

var (
	zeros   [chunk]byte
	streams = sync.Pool{New: func() any { return new(Stream) }}
)

// A Stream draws uniform residues from the AES-CTR key stream that starts at counter zero.
type Stream struct {
	block cipher.Block
	ctr   cipher.Stream // nil until the first read after a jump
	made  uint64        // the offset in the key stream of buf[end]

	// buf[start:end] is unread. The margin holds the part of a word that a
	// refill carries over, and lets vector loads run past the end.
	buf        [chunk + batch]byte
	start, end int
}

// NewStream returns the stream of an AES key. The caller must Close it.
func NewStream(key []byte) (*Stream, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	s := streams.Get().(*Stream)
	s.block = block
	return s, nil
}

// Close wipes the buffered key stream.
func (s *Stream) Close() {
	*s = Stream{}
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
	s.ctr, s.made, s.start, s.end = nil, offset, 0, 0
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
	if s.ctr == nil {
		var counter [aes.BlockSize]byte
		binary.BigEndian.PutUint64(counter[8:], s.made/aes.BlockSize)
		s.ctr = cipher.NewCTR(s.block, counter[:])
	}
	n := min(chunk, (want+batch-1)&^(batch-1))
	kept := copy(s.buf[:], s.buf[s.start:s.end])
	s.start, s.end = 0, kept+n
	s.ctr.XORKeyStream(s.buf[kept:s.end], zeros[:n])
	s.made += uint64(n)
}
