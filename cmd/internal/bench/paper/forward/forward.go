// Package forward is the paper's baseline for sharing: the dealer encrypts each share with
// AES-GCM, and the server forwards it to its holder, who decrypts and adds all that it gets.
package forward

import (
	"crypto/aes"
	"crypto/cipher"
	"fmt"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
)

// overhead is the nonce and the tag.
const overhead = 12 + 16

type sharing struct{ paper.Splitter }

// New returns the sharing that forwards the shares of s.
func New(s paper.Splitter) paper.Sharing { return sharing{s} }

func (s sharing) boxSize() int { return s.Shares().Size() + overhead }

func (s sharing) Deal(secret paper.Vector, seeds []paper.Seed) []byte {
	dealt := make([]byte, 0, s.Holders()*s.boxSize())
	var plaintext []byte
	for m, share := range s.Split(secret) {
		plaintext = share.Append(plaintext[:0])
		dealt = gcm(seeds[m]).Seal(dealt, nil, plaintext, nil)
	}
	return dealt
}

func (s sharing) Answer(relayed []byte, seeds []paper.Seed) ([]byte, error) {
	if err := paper.CheckSize(relayed, len(seeds)*s.boxSize()); err != nil {
		return nil, err
	}
	sum, share := s.Shares().Zero(), s.Shares().Zero()
	var plaintext []byte
	for i, seed := range seeds {
		var err error
		if plaintext, err = gcm(seed).Open(plaintext[:0], nil, relayed[i*s.boxSize():][:s.boxSize()], nil); err != nil {
			return nil, fmt.Errorf("the share of dealer %d: %w", i, err)
		}
		if err := share.Parse(plaintext); err != nil {
			return nil, err
		}
		sum.Add(share)
	}
	return sum.Append(plaintext[:0]), nil
}

func gcm(seed paper.Seed) cipher.AEAD {
	block, _ := aes.NewCipher(seed[:]) // a seed is a valid key
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return aead
}

type collector struct {
	sharing
	dealt   [][]byte
	relayed []byte
}

func (s sharing) Collector() paper.Collector { return &collector{sharing: s} }

func (c *collector) Add(dealt []byte) error {
	c.dealt = append(c.dealt, dealt)
	return paper.CheckSize(dealt, c.Holders()*c.boxSize())
}

// Relay reuses its result.
func (c *collector) Relay(holder int) []byte {
	if size := len(c.dealt) * c.boxSize(); len(c.relayed) != size {
		c.relayed = make([]byte, size)
	}
	for i, dealt := range c.dealt {
		copy(c.relayed[i*c.boxSize():], dealt[holder*c.boxSize():][:c.boxSize()])
	}
	return c.relayed
}

func (c *collector) Secret(answers [][]byte) (paper.Vector, error) {
	shares, err := paper.ParseAnswers(c.Shares(), answers)
	if err != nil {
		return nil, err
	}
	return c.Join(shares)
}
