package secagg

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
)

const (
	// roundHeaderSize is all of a round but its committee, in version 1.
	roundHeaderSize = prefixSize + 16 + 32 + 32
	// maxVersion1Length is the last length that version 1 carries. Only longer ones take version 2.
	maxVersion1Length = math.MaxInt32
)

// A Label names one attempt at a round. It is a hash of everything in the [Round].
type Label [32]byte

// A Round is one attempt at a sum: parameters, a committee and a fresh label.
// It never changes. The server makes it, and sends its Bytes to the cohort.
type Round struct {
	params    *Params
	committee []PublicKey
	context   [32]byte
	encoded   []byte
	label     Label
	maskInput [16]byte
}

// NewRound starts an attempt, with a random value in its label. context binds
// whatever else the parties must agree on, such as a hash of the run and the model.
func NewRound(p *Params, committee []PublicKey, context [32]byte) (*Round, error) {
	return newRound(p, committee, context, randomBytes())
}

func newRound(p *Params, committee []PublicKey, context, salt [32]byte) (*Round, error) {
	if p == nil || p.sharing == nil {
		return nil, notFrom("Plan")
	}
	if len(committee) != p.Decryptors {
		return nil, fmt.Errorf("secagg: the committee has %d keys, and the parameters are for %d decryptors", len(committee), p.Decryptors)
	}
	b := make([]byte, 0, roundSize(p.long(), p.Decryptors))
	if p.long() {
		b = binary.LittleEndian.AppendUint64(append(b, longVersion, byte(kindRound)), uint64(p.Length))
	} else {
		b = binary.LittleEndian.AppendUint32(kindRound.start(b), uint32(p.Length))
	}
	b = binary.LittleEndian.AppendUint16(b, uint16(p.Clients))
	b = binary.LittleEndian.AppendUint16(b, uint16(p.MinSurvivors))
	b = append(b, byte(p.Bits), byte(p.Decryptors), byte(p.Threshold), byte(p.Packing))
	b = append(b, byte(p.logDegree), byte(p.slots), byte(p.digits), byte(p.width))
	b = append(append(b, context[:]...), salt[:]...)
	for i, key := range committee {
		if err := key.Check(); err != nil {
			return nil, fmt.Errorf("secagg: committee: %w", err)
		}
		if slices.Contains(committee[:i], key) {
			return nil, fmt.Errorf("secagg: committee: key %s appears twice, and would hold two shares", key.short())
		}
		b = append(b, key[:]...)
	}
	r := &Round{params: p, committee: slices.Clone(committee), context: context, encoded: b}
	r.label = sha256.Sum256(append([]byte(labelDomain), b...))
	input := sha256.Sum256(append([]byte(maskDomain), r.label[:]...))
	r.maskInput = [16]byte(input[:16])
	return r, nil
}

func (b blueprint) long() bool { return b.Length > maxVersion1Length }

// lengthSize returns the bytes of a round's length.
func lengthSize(long bool) int {
	if long {
		return 8
	}
	return 4
}

func roundSize(long bool, decryptors int) int {
	return roundHeaderSize - lengthSize(false) + lengthSize(long) + decryptors*keyBytes
}

// ParseRound reads the Bytes of a Round, and refuses an unsafe [Config], whatever [NewRound]
// would, and any ring of less than 128-bit security. Whether the committee and the minimum of
// survivors deserve trust is the caller's to judge, and so is [Params.CheckHint].
func ParseRound(data []byte) (*Round, error) {
	r, err := readRound(data)
	if err != nil {
		return nil, err
	}
	if err := kindRound.checkSize(data, len(r.encoded)); err != nil {
		return nil, err
	}
	return r, nil
}

// readRound reads the round at the start of data.
func readRound(data []byte) (*Round, error) {
	long := len(data) > 0 && data[0] == longVersion
	in, err := kindRound.open(data, roundSize(long, 0))
	if err != nil {
		return nil, err
	}
	var b blueprint
	b.Length, b.Clients, b.MinSurvivors = in.number(lengthSize(long)), in.number(2), in.number(2)
	b.Bits, b.Decryptors, b.Threshold, b.Packing = in.number(1), in.number(1), in.number(1), in.number(1)
	b.logDegree, b.slots, b.digits, b.width = in.number(1), in.number(1), in.number(1), in.number(1)
	context, salt := [32]byte(in.bytes(32)), [32]byte(in.bytes(32))
	if b.long() != long {
		return nil, fmt.Errorf("secagg: round has format version %d, which does not carry the length %d", data[0], b.Length)
	}
	if size := roundSize(long, b.Decryptors); len(data) < size {
		return nil, kindRound.checkSize(data, size)
	}
	p, err := built.Get(b, build)
	if err != nil {
		return nil, err
	}
	committee := make([]PublicKey, b.Decryptors)
	for i := range committee {
		committee[i] = PublicKey(in.bytes(keyBytes))
	}
	return newRound(p, committee, context, salt)
}

// Bytes returns the round as [ParseRound] reads it.
func (r *Round) Bytes() []byte { return slices.Clone(r.encoded) }

// Label returns the name of this attempt.
func (r *Round) Label() Label { return r.label }

// Params returns the round's parameters.
func (r *Round) Params() *Params { return r.params }

// Committee returns the decryptors' keys, in the order given to [NewRound].
func (r *Round) Committee() []PublicKey { return slices.Clone(r.committee) }

// Context returns the value given to [NewRound].
func (r *Round) Context() [32]byte { return r.context }

func (r *Round) check() error {
	if r == nil || r.params == nil {
		return notFrom("NewRound or ParseRound")
	}
	return nil
}
