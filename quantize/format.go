package quantize

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	// A layout has the first version unless it needs more, so that every release reads it. The
	// versions in between are those of other packages' layouts.
	version, leanVersion = 1, 4

	headerSize     = 1 + 4 + 2              // version, limit, most metrics
	leanHeaderSize = headerSize + 3 + 8 + 1 // and bits, digits, crowd; seed; the number of tags
	tagSize        = 8
	entrySize      = 1 + 8 // kind, bound
)

// Bytes returns what a client needs, besides the model, to rebuild l with [ParseLayout].
func (l *Layout) Bytes() []byte {
	b := append(make([]byte, 0, leanHeaderSize+entrySize*len(l.entries)), version)
	b = binary.LittleEndian.AppendUint32(b, uint32(l.limit))
	b = binary.LittleEndian.AppendUint16(b, uint16(l.metrics.most))
	if l.lean() {
		c := cmp.Or(l.compact, new(Compact))
		b[0] = leanVersion
		b = binary.LittleEndian.AppendUint64(append(b, byte(c.Bits), byte(c.Digits), byte(c.Crowd)), c.Seed)
		b = append(b, byte(len(l.metrics.listed)))
		for _, tag := range l.metrics.listed {
			b = binary.LittleEndian.AppendUint64(b, tag)
		}
	}
	for _, e := range l.entries {
		b = append(b, byte(e.kind))
		b = binary.LittleEndian.AppendUint64(b, math.Float64bits(e.bound))
	}
	return b
}

// lean reports whether l has something that the first version lacks.
func (l *Layout) lean() bool {
	return l.compact != nil || slices.ContainsFunc(l.entries, func(e entry) bool { return e.kind >= frozen })
}

// ParseLayout returns the layout of model that data describes. data need not be trusted: a
// layout of more than six slots a value, beyond a fixed allowance, is refused.
func ParseLayout(data []byte, model []tensor.Tensor) (*Layout, error) {
	size, lean := headerSize, len(data) > 0 && data[0] == leanVersion
	if lean {
		if size = leanHeaderSize; len(data) >= size {
			size += tagSize * int(data[size-1])
		}
	} else if len(data) > 0 && data[0] != version {
		return nil, fmt.Errorf("the layout has version %d, and this program reads versions %d and %d: run the same release on both sides", data[0], version, leanVersion)
	}
	if want := size + entrySize*len(model); len(data) != want {
		return nil, fmt.Errorf("the layout has %d bytes, but one for a model of %d tensors has %d", len(data), len(model), want)
	}
	c := Config{Limit: int32(binary.LittleEndian.Uint32(data[1:])), MaxMetrics: int(binary.LittleEndian.Uint16(data[5:]))}
	var listed []uint64
	if lean {
		for tag := range slices.Chunk(data[leanHeaderSize:size], tagSize) {
			listed = append(listed, binary.LittleEndian.Uint64(tag))
		}
		compact := Compact{Bits: int(data[7]), Digits: int(data[8]), Crowd: int(data[9]), Seed: binary.LittleEndian.Uint64(data[10:])}
		if compact != (Compact{}) {
			c.Compact = &compact
		}
	}
	if c.MaxMetrics == 0 {
		return nil, errors.New("the layout has no room for metrics")
	}
	if err := cmp.Or(c.check(), tensor.Check(model)); err != nil {
		return nil, err
	}
	entries := make([]entry, len(model))
	for i, t := range model {
		b := data[size+entrySize*i:]
		e := entry{global: t, kind: kind(b[0]), bound: math.Float64frombits(binary.LittleEndian.Uint64(b[1:]))}
		if e.kind == measured {
			e.known.Bound = e.bound
		}
		entries[i] = e
	}
	l, err := arrange(c, listed, entries)
	if err == nil && l.lean() != lean {
		return nil, fmt.Errorf("the layout's kinds of tensor are not those of its version, %d", data[0])
	}
	return l, err
}
