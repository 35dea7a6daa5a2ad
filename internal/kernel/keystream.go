package kernel

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"math/bits"

	"github.com/nfsa-fl/nfsa/internal/cpu"
)

// StreamBatch is the number of bytes that a KeyStream makes together.
const StreamBatch = 512

// A KeyStream is AES in counter mode, from a big-endian counter of zero. Its portable
// twin is the standard library, which encrypts no whole vectors, and allocates for
// every key. Assign the zero value to wipe it.
type KeyStream struct {
	r      *routines // nil for the twin
	keys   [60]uint32
	rounds int

	block cipher.Block
	ctr   cipher.Stream
	next  uint64 // the offset that ctr has reached
}

// SetKey takes a key of AES-128 or AES-256.
func (s *KeyStream) SetKey(key []byte) (err error) {
	if len(key) != 16 && len(key) != 32 {
		return aes.KeySizeError(len(key))
	}
	*s = KeyStream{}
	if level := cpu.Active(); cpu.HasAES(level) {
		s.r = routinesOf(level)
		s.expand(key)
		return nil
	}
	s.block, err = aes.NewCipher(key)
	return err
}

// expand is the key schedule of FIPS 197, on little-endian words.
func (s *KeyStream) expand(key []byte) {
	words, constant := len(key)/4, uint32(1)
	s.rounds = words + 6
	for i := range words {
		s.keys[i] = binary.LittleEndian.Uint32(key[4*i:])
	}
	for i := words; i < 4*(s.rounds+1); i++ {
		t := s.keys[i-1]
		switch i & (words - 1) {
		case 0:
			t = bits.RotateLeft32(s.r.subWord(t), -8) ^ constant
			constant = constant<<1 ^ constant>>7*0x11b
		case 4:
			t = s.r.subWord(t)
		}
		s.keys[i] = s.keys[i-words] ^ t
	}
}

// ReadAt fills dst, a multiple of StreamBatch bytes, from an offset that is a
// multiple of the AES block size. Reading on from the last call allocates nothing.
func (s *KeyStream) ReadAt(dst []byte, offset uint64) {
	dst = dst[: (len(dst)+StreamBatch-1)&^(StreamBatch-1) : len(dst)]
	if s.r != nil {
		if len(dst) > 0 {
			s.r.keyStream(&dst[0], len(dst), &s.keys[0], s.rounds, offset/aes.BlockSize)
		}
		return
	}
	if s.ctr == nil || offset != s.next {
		var counter [aes.BlockSize]byte
		binary.BigEndian.PutUint64(counter[8:], offset/aes.BlockSize)
		s.ctr = cipher.NewCTR(s.block, counter[:])
	}
	clear(dst)
	s.ctr.XORKeyStream(dst, dst)
	s.next = offset + uint64(len(dst))
}
