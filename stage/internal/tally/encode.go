package tally

import (
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/keystream"
	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	// Every finite float64 is a whole number of steps of 2^-point, and has fewer than 2^span of them.
	point = 1074
	span  = point + 1024

	// A number is split into this many random shares, and one that makes up the rest. The digits'
	// sums over two clients or more then depend on the total alone, to within 2^-160 a digit.
	randomShares = 128
	// leastWidth is what the largest cohort leaves, and the least for which that bound is stated.
	leastWidth = 8
)

// A Layout says how the replies to one query become integers. It is safe for concurrent use.
type Layout struct {
	*Shapes
	width  int // bits in a digit
	digits int // of one value
}

// NewLayout returns the layout for so many clients, whose integers may each reach ±limit.
func NewLayout(s *Shapes, clients int, limit int32) (*Layout, error) {
	width := bits.Len32(uint32(max(limit, 0))/(randomShares/2+1)) - 1
	if width < leastWidth {
		return nil, fmt.Errorf("slots of ±%d are too narrow for the sum of a query", limit)
	}
	signed := span + bits.Len(uint(clients)) + 1
	return &Layout{s, width, (signed + width - 1) / width}, nil
}

// Len returns the number of integers in a client's vector.
func (l *Layout) Len() int { return l.values * l.digits }

// Encode appends a reply's integers to dst. They are random, and differ with every call. An error
// may name the reply's tensors, so it is for the site's own log.
func (l *Layout) Encode(dst []int32, reply []tensor.Tensor) ([]int32, error) {
	ordered, values, err := l.read(reply)
	if err != nil {
		return dst, err
	}
	dst = slices.Grow(dst, l.Len())[:len(dst)+l.Len()]
	out, shares := dst[len(dst)-l.Len():], l.newSharer()
	for _, t := range ordered {
		for i, x := range values[:t.Len()] {
			l.split(out[:l.digits], numberAt(t, i, x))
			shares.scatter(out[:l.digits])
			out = out[l.digits:]
		}
		values = values[t.Len():]
	}
	return dst, nil
}

// A number is magnitude * 2^shift steps, negated if sign is -1 and not 0.
type number struct {
	magnitude   uint64
	shift, sign int64
}

// numberAt returns a tensor's value exactly. x is that value as a float64, which holds every type
// but two.
func numberAt(t tensor.Tensor, i int, x float64) number {
	switch t.DType {
	case tensor.Uint64:
		return number{binary.LittleEndian.Uint64(t.Data[8*i:]), point, 0}
	case tensor.Int64:
		n := int64(binary.LittleEndian.Uint64(t.Data[8*i:]))
		return number{uint64(n ^ n>>63 - n>>63), point, n >> 63}
	}
	raw := math.Float64bits(x)
	exponent := raw << 1 >> 53
	normal := (exponent + 0x7ff) >> 11 // 0 for zero and the subnormal numbers, and otherwise 1
	return number{raw&(1<<52-1) | normal<<52, int64(exponent - normal), int64(raw) >> 63}
}

// split writes n's digits, lowest first, each with n's sign. It does the same work for every digit,
// so as not to tell where n lies: a negative count of bits turns into one that shifts all out.
func (l *Layout) split(digits []int32, n number) {
	for j := range digits {
		above := int64(j*l.width) - n.shift
		digit := int64((n.magnitude>>uint64(above) | n.magnitude<<uint64(-above)) & (1<<l.width - 1))
		digits[j] = int32(digit ^ n.sign - n.sign)
	}
}

// A sharer draws shares from AES-256-CTR, under a key of its own.
type sharer struct {
	width  int
	stream cipher.Stream
	random []byte // for one number
}

const shareBytes = randomShares / 8 // one bit of every share

func (l *Layout) newSharer() *sharer {
	var key [32]byte
	_, _ = rand.Read(key[:]) // it never fails
	return &sharer{l.width, keystream.New(&key, 0), make([]byte, l.digits*l.width*shareBytes)}
}

// scatter splits a number into shares modulo 2^(width * digits), and replaces each of its digits by
// the sum of theirs, centred on zero. The sums of plain digits would show each client's magnitude.
func (s *sharer) scatter(digits []int32) {
	clear(s.random)
	s.stream.XORKeyStream(s.random, s.random)
	random, carry := s.random, int64(0)
	for j, digit := range digits {
		drawn := int64(-randomShares/2) << s.width
		for bit := range s.width {
			ones := bits.OnesCount64(binary.LittleEndian.Uint64(random)) + bits.OnesCount64(binary.LittleEndian.Uint64(random[8:]))
			drawn, random = drawn+int64(ones)<<bit, random[shareBytes:]
		}
		rest := int64(digit) + carry - drawn
		digits[j], carry = int32(drawn+rest&(1<<s.width-1)), rest>>s.width
	}
}
