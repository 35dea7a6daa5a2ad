package kernel

import (
	"bytes"
	"crypto/aes"
	"encoding/binary"
	"math/rand/v2"
	"testing"
)

func TestKeyStreamAgainstSingleBlocks(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		var s KeyStream
		for trial := range 40 {
			key := make([]byte, 16<<(trial%2))
			for i := range key {
				key[i] = byte(random.Uint32())
			}
			block, err := aes.NewCipher(key)
			if err != nil || s.SetKey(key) != nil {
				t.Fatalf("a key of %d bytes is refused", len(key))
			}
			// The counters carry out of their low byte, and out of their low 32 bits.
			for _, counter := range []uint64{0, 2 * StreamBatch / aes.BlockSize, 250, 1<<32 - 3, random.Uint64() >> 5} {
				got, want := make([]byte, 2*StreamBatch+1), make([]byte, 2*StreamBatch+1)
				s.ReadAt(got[:2*StreamBatch], counter*aes.BlockSize)
				for at := 0; at < 2*StreamBatch; at, counter = at+aes.BlockSize, counter+1 {
					binary.BigEndian.PutUint64(want[at+8:], counter)
					block.Encrypt(want[at:], want[at:])
				}
				if !bytes.Equal(got, want) {
					t.Fatalf("the stream of key %x is wrong before counter %d", key, counter)
				}
			}
		}
		if s.SetKey(make([]byte, 24)) == nil {
			t.Error("took a key of AES-192")
		}
	})
}
