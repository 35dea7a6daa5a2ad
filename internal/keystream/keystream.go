// Package keystream expands a key into pseudorandom bytes.
package keystream

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
)

// New returns one of a key's streams, in AES-256-CTR. The index is the high half of its first counter.
func New(key *[32]byte, index int) cipher.Stream {
	block, _ := aes.NewCipher(key[:]) // it fails only for a key of another size
	var counter [aes.BlockSize]byte
	binary.BigEndian.PutUint64(counter[:], uint64(index))
	return cipher.NewCTR(block, counter[:])
}
