package paper

import (
	"crypto/aes"
	"crypto/cipher"
	"fmt"
)

// overhead is the nonce and the tag.
const overhead = 12 + 16

type forwarding struct{ Splitter }

// Forwarded returns the paper's baseline for sharing: the dealer encrypts each share of s with
// AES-GCM, and the server forwards it to its holder, who decrypts and adds all that it gets.
func Forwarded(s Splitter) Sharing { return forwarding{s} }

func (s forwarding) boxSize() int { return s.Shares().Size() + overhead }

func (s forwarding) Deal(secret Vector, seeds []Seed) []byte {
	dealt := make([]byte, 0, s.Holders()*s.boxSize())
	var plaintext []byte
	for m, share := range s.Split(secret) {
		plaintext = share.Append(plaintext[:0])
		dealt = gcm(seeds[m]).Seal(dealt, nil, plaintext, nil)
	}
	return dealt
}

func (s forwarding) Answer(relayed []byte, seeds []Seed) ([]byte, error) {
	if err := CheckSize(relayed, len(seeds)*s.boxSize()); err != nil {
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

func gcm(seed Seed) cipher.AEAD {
	block, _ := aes.NewCipher(seed[:]) // a seed is a valid key
	aead, _ := cipher.NewGCMWithRandomNonce(block)
	return aead
}

type forwardCollector struct {
	forwarding
	dealt   [][]byte
	relayed []byte
}

func (s forwarding) Collector() Collector { return &forwardCollector{forwarding: s} }

func (c *forwardCollector) Add(dealt []byte) error {
	c.dealt = append(c.dealt, dealt)
	return CheckSize(dealt, c.Holders()*c.boxSize())
}

// Relay reuses its result.
func (c *forwardCollector) Relay(holder int) []byte {
	if size := len(c.dealt) * c.boxSize(); len(c.relayed) != size {
		c.relayed = make([]byte, size)
	}
	for i, dealt := range c.dealt {
		copy(c.relayed[i*c.boxSize():], dealt[holder*c.boxSize():][:c.boxSize()])
	}
	return c.relayed
}

func (c *forwardCollector) Secret(answers [][]byte) (Vector, error) {
	shares, err := parseAnswers(c.Shares(), answers)
	if err != nil {
		return nil, err
	}
	return c.Join(shares)
}
