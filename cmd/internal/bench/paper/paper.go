// Package paper and the packages below it are the systems that the NFSA paper measures (Yufei
// Zhou, "NFSA: Non-Forward Secure Aggregation with One Server via Two Layer Secret Sharing",
// CCS 2026). They exist to be compared, and are not for protecting anything: that is secagg's job.
//
// This package names the parts, and runs them as a [Protocol]. Each part comes in two kinds:
//
//	Arithmetic  plain (math/big, as printed)     fast (secagg's kernels)
//	Splitter    shamir                           packed
//	Sharing     forward (encrypted and relayed)  twolayer (TLSS)
//
// Packages nfsa and opa put them together, and package study measures them.
package paper

import (
	"crypto/rand"
	"fmt"
	"math/big"
)

// A Seed is an AES-256 key.
type Seed [32]byte

// RandomSeed returns a seed from crypto/rand.
func RandomSeed() (s Seed) {
	rand.Read(s[:])
	return s
}

// An Arithmetic is a way to compute with long vectors of large residues.
type Arithmetic interface {
	// Space returns vectors of a length, modulo a number of bits that is a multiple of 32.
	Space(bits, length int) (Space, error)
	Mask(c MaskConfig) (Mask, error)
}

// A Space holds the vectors of one length and modulus. The modulus has no small factor.
type Space interface {
	Modulus() *big.Int
	Len() int
	// Size returns the bytes of a vector on the wire.
	Size() int
	Zero() Vector
	// Part returns the space of one in so many equal parts of a vector.
	Part(parts int) Space
}

// A Vector changes in place. Its operands must be of its own space.
type Vector interface {
	// Draw sets the vector to the uniform residues that AES-CTR gives under seed.
	Draw(seed Seed)
	Add(x Vector)
	Sub(x Vector)
	// MulAdd adds c*x, for a reduced c.
	MulAdd(x Vector, c *big.Int)
	// Part returns a view of the i-th of so many equal parts.
	Part(i, parts int) Vector
	Append(dst []byte) []byte
	// Parse is the inverse of Append.
	Parse(src []byte) error
}

// A Splitter is a linear threshold scheme: shares add up to shares of the sum.
type Splitter interface {
	Holders() int
	Shares() Space
	Split(secret Vector) []Vector
	// Join takes an entry for each holder, which is nil if that share is missing.
	Join(shares []Vector) (Vector, error)
}

// A Sharing gets dealers' shares to the holders, with whom only the server can talk, and the sum of
// their secrets to the server. A dealer has a seed in common with each holder, for one secret.
type Sharing interface {
	Holders() int
	// Deal returns the dealer's message to the server, given its seed for each holder.
	Deal(secret Vector, seeds []Seed) []byte
	Collector() Collector
	// Answer returns a holder's message to the server, given its seed for each dealer.
	Answer(relayed []byte, seeds []Seed) ([]byte, error)
}

// A Collector is the server's side of a [Sharing]. An error spoils it.
type Collector interface {
	Add(dealt []byte) error
	// Relay returns what a holder needs of the dealers' messages.
	Relay(holder int) []byte
	// Secret takes an entry for each holder, which is nil if that holder did not answer.
	Secret(answers [][]byte) (Vector, error)
}

// A MaskConfig has the parameters of the paper's section 5.2.
type MaskConfig struct {
	Length    int // d, the values of one user
	Bits      int // log2 of p_m, from 2 to 32; sums must stay within (-p_m/2, p_m/2)
	Packing   int // d_c, the values in one coefficient
	DeltaBits int // log2 of Delta, which must exceed the number of users
}

// Check reports parameters that neither arithmetic takes.
func (c MaskConfig) Check() error {
	if c.Length < 1 || c.Bits < 2 || c.Bits > 32 || c.Packing < 1 || c.DeltaBits < 1 {
		return fmt.Errorf("no mask for %+v: all must be positive, and the bits 2 to 32", c)
	}
	return nil
}

// A Mask hides values under the almost key-homomorphic PRF.
type Mask interface {
	Config() MaskConfig
	Keys() Space
	// Noise returns log2(q/(Delta*p_c)): the bits that rounding discards, on which Ring-LWR rests.
	Noise() float64
	// Hide appends Delta*CRT(values) - F(key, round) to dst.
	Hide(dst []byte, values []int32, key Vector, round uint64) ([]byte, error)
	Total() Total
}

// A Total is the server's sum of masked values. An error spoils it.
type Total interface {
	Add(masked []byte) error
	// Unmask returns the sum of the values, given the sum of the keys.
	Unmask(key Vector, round uint64) ([]int32, error)
}
