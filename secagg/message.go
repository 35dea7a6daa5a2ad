package secagg

import (
	"crypto/sha256"
	"fmt"
)

// version covers every format and derivation of this package.
const version = 1

// longVersion is that of a round whose length takes 8 bytes. Nothing else has a second version.
const longVersion = 2

// Each derivation has its own prefix. None is a prefix of another.
const (
	labelDomain = "nfsa v1 label"
	maskDomain  = "nfsa v1 mask"
	pairDomain  = "nfsa v1 pair"
	padDomain   = "nfsa v1 pad"
	lockDomain  = "nfsa v1 lock"
	blindDomain = "nfsa v1 blinding"
)

// Every message starts with the version and its kind.
type kind byte

const (
	kindRound kind = 1 + iota
	kindUpload
	kindRequest
	kindAnswer
	kindDecryptor
	kindLocked
)

const (
	prefixSize = 2
	keyBytes   = len(PublicKey{})
	nonceSize  = 16

	uploadHeaderSize = prefixSize + len(Label{}) + keyBytes + nonceSize
	answerHeaderSize = prefixSize + sha256.Size + 1
)

func (k kind) String() string {
	switch k {
	case kindRound:
		return "round"
	case kindUpload:
		return "upload"
	case kindRequest:
		return "request"
	case kindAnswer:
		return "answer"
	case kindDecryptor:
		return "saved decryptor"
	case kindLocked:
		return "locked answer"
	}
	return fmt.Sprintf("kind %d", byte(k))
}

func (k kind) start(dst []byte) []byte { return append(dst, version, byte(k)) }

// open returns a reader past the prefix of a message of this kind that has at least headerSize bytes.
func (k kind) open(message []byte, headerSize int) (reader, error) {
	switch {
	case len(message) > 0 && message[0] != version && (k != kindRound || message[0] != longVersion):
		return nil, fmt.Errorf("secagg: %v has format version %d, and this build reads version %d: run the same release on every node", k, message[0], version)
	case len(message) >= prefixSize && kind(message[1]) != k:
		return nil, fmt.Errorf("secagg: expected %v, got %v", k, kind(message[1]))
	case len(message) < headerSize:
		return nil, fmt.Errorf("secagg: %v is truncated: %d bytes, and its header alone has %d", k, len(message), headerSize)
	}
	return message[prefixSize:], nil
}

func (k kind) checkSize(message []byte, want int) error {
	switch {
	case len(message) < want:
		return fmt.Errorf("secagg: %v is truncated: %d bytes, want %d", k, len(message), want)
	case len(message) > want:
		return fmt.Errorf("secagg: %v is oversized: %d bytes, want %d", k, len(message), want)
	}
	return nil
}

// A reader is the unread part of a message whose size has been checked.
type reader []byte

func (r *reader) bytes(n int) []byte {
	b := (*r)[:n]
	*r = (*r)[n:]
	return b
}

// number reads n little-endian bytes.
func (r *reader) number(n int) int {
	v := 0
	for i, b := range r.bytes(n) {
		v |= int(b) << (8 * i)
	}
	return v
}

// notFrom is the error for a nil or zero value that a constructor should have made.
func notFrom(constructor string) error {
	return fmt.Errorf("secagg: got a nil or zero value: use the result of %s", constructor)
}
