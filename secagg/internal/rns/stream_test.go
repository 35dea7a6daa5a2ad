package rns

import (
	"crypto/aes"
	"encoding/binary"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/kernel"
)

func TestStreamAgainstSingleBlocks(t *testing.T) {
	random, key := rand.New(rand.NewPCG(1, 2)), []byte("sixteen byte key")
	block, err := aes.NewCipher(key)
	if err != nil {
		t.Fatal(err)
	}
	s, err := NewStream(key)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	var at uint64
	var two [2 * aes.BlockSize]byte
	for range 100 {
		if step := []int{0, 0, 16, 1000, chunk, chunk + 200, -100, -chunk, 1 << 40}[random.IntN(9)]; step != 0 {
			at = uint64(max(0, int(at)+step)) &^ (aes.BlockSize - 1)
			s.MoveTo(at)
		}
		// Some of these reject half of their words.
		p := []kernel.Modulus{5, 65537, 1<<24 - 3, 1<<32 - 5, 1<<40 + 15, 1<<50 - 27}[random.IntN(6)]
		row := make([]uint64, random.IntN(1<<random.IntN(13)))
		s.Fill(row, p)
		for i := 0; i < len(row); at += uint64(p.WordSize()) {
			for k, counter := range [][]byte{two[:aes.BlockSize], two[aes.BlockSize:]} {
				clear(counter)
				binary.BigEndian.PutUint64(counter[8:], at/aes.BlockSize+uint64(k))
				block.Encrypt(counter, counter)
			}
			if word := binary.LittleEndian.Uint64(two[at%aes.BlockSize:]) % (1 << p.Width()); word < uint64(p) {
				if row[i] != word {
					t.Fatalf("residue %d modulo %d, at byte %d, is %d, want %d", i, p, at, row[i], word)
				}
				i++
			}
		}
	}
}

func TestScratchIsWiped(t *testing.T) {
	s := Borrow(100)
	words := s.Words
	words[99] = 1
	if s.Release(); len(words) != 100 || slices.Max(words) != 0 {
		t.Errorf("released scratch holds %v", words)
	}
}
