package quantize

import (
	"crypto/cipher"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/internal/hadamard"
	"github.com/nfsa-fl/nfsa/internal/kernel"
	"github.com/nfsa-fl/nfsa/internal/keystream"
	"github.com/nfsa-fl/nfsa/internal/pool"
	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	minDigitBits, maxDigitBits = 4, 14

	// A vector of up to this many values may be a bias or a variance, which noise could make negative.
	shortVector = 8192
)

// Compact says how a round rotates its large tensors, and packs their values into residues. Only
// the sum over the clients has to fit a digit, and a checksum tells if it did not.
// docs/spec/compact.md has the method.
type Compact struct {
	// Bits is the width of a digit, from 4 to 14, and Digits their number in a residue.
	Bits, Digits int
	// Crowd, from 2 to 255, is the number of clients whose sum surely fits, since each is limited to
	// its share of the bound. More make wraps rarer, and steps larger.
	Crowd int
	// Seed picks the rotation and the checksums. It is public, and should differ between rounds.
	Seed uint64
}

func (c *Compact) check() error {
	switch {
	case c == nil:
	case c.Bits < minDigitBits || c.Bits > maxDigitBits || c.Digits < 1 || c.Digits > kernel.MaxModulusBits/c.Bits:
		return fmt.Errorf("a compact round cannot have %d digits of %d bits: use %d to %d bits, and at most %d in all",
			c.Digits, c.Bits, minDigitBits, maxDigitBits, kernel.MaxModulusBits)
	case c.Crowd < 2 || c.Crowd > math.MaxUint8:
		return fmt.Errorf("a compact round cannot have a crowd of %d: use 2 to %d", c.Crowd, math.MaxUint8)
	}
	return nil
}

// capacity returns the steps in a bound.
func (c *Compact) capacity() float64 { return float64(int(1)<<(c.Bits-1) - 1) }

func (c *Compact) residues(values int) int { return (values + c.Digits - 1) / c.Digits }

// eachRow passes do each run of a tensor's values that share a digit, the lowest digit first, with
// their residues. No residue holds values of two tensors, so a wrap spoils only its own.
func (c *Compact) eachRow(values []float32, residues []int64, do func(digit int, values []float32, residues []int64)) {
	for len(values) > 0 {
		columns := min(rowLen, c.residues(len(values)))
		for digit := 0; digit < c.Digits && len(values) > 0; digit++ {
			n := min(columns, len(values))
			do(digit, values[:n], residues[:n])
			values = values[n:]
		}
		residues = residues[columns:]
	}
}

// stream returns the public bytes that the seed gives for one purpose and tensor.
func (c *Compact) stream(purpose string, tensor int) cipher.Stream {
	return keystream.New(keyFrom(purpose, c.Seed), tensor)
}

func keyFrom(purpose string, seed uint64) *[32]byte {
	return new(sha256.Sum256(binary.LittleEndian.AppendUint64([]byte("nfsa compact v1 "+purpose+"\x00"), seed)))
}

// Rotates reports whether a compact round may send t in a few bits a value. Other tensors are as
// precise as in any round.
func Rotates(t tensor.Tensor) bool {
	vector := len(t.Shape) < 2 && t.Len() <= shortVector
	return t.DType.IsFloat() && t.Len() >= hadamard.MinLen && !vector
}

// Compact reports whether the layout is one of a compact run.
func (l *Layout) Compact() bool { return l.compact != nil }

// Width returns the bits of a residue that the layout's digits fill. Unless it is 0, vectors are
// made by [Layout.EncodeResidues], and must be added modulo primes of at least that many bits.
func (l *Layout) Width() int {
	if len(l.rotated) == 0 {
		return 0
	}
	return l.compact.Bits * l.compact.Digits
}

var (
	errResidues   = errors.New("the round is compact, and sums residues in place of integers")
	errNoResidues = errors.New("the round sums integers, and no residues")
)

// checksumsAndValues splits the residues of a rotated tensor.
func (l *Layout) checksumsAndValues(e *entry, vector []int64) (sums, values []int64) {
	own := vector[e.residuesAt:][:checksums+l.compact.residues(e.global.Len())]
	return own[:checksums], own[checksums:]
}

var buffers pool.Pool[float32]

func (l *Layout) signs(i int) cipher.Stream { return l.compact.stream("signs", l.entries[i].twin) }

// rotate sets dst to the rotation of tensor i's change to local, in some unit. It returns that, and
// the rotated change's peak, which is not finite if the change is not.
func (l *Layout) rotate(dst []float32, i int, local tensor.Tensor) (unit, peak float64) {
	global := l.entries[i].global
	if unit = 1; global.DType == tensor.Float32 {
		subtract32(dst, local.Data, global.Data)
	} else {
		unit = max(peak64(local, global), minBound) // since a float32 may not hold the change itself
		var buf [batch]float64
		for from := 0; from < len(dst); from += batch {
			for j, change := range readChanges(buf[:], local, global, from) {
				dst[from+j] = float32(change / unit)
			}
		}
	}
	hadamard.Rotate(dst, l.signs(i))
	return unit, unit * float64(math.Float32frombits(largest(dst)))
}
