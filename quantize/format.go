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
	leanHeaderSize = headerSize + 2 + 3 + 8 // and a table's rows; bits, digits, crowd; seed
	entrySize      = 1 + 8                  // kind, bound
)

// Bytes returns what a client needs, besides the model, to rebuild l with [ParseLayout].
func (l *Layout) Bytes() []byte {
	b := append(make([]byte, 0, leanHeaderSize+entrySize*len(l.entries)), version)
	b = binary.LittleEndian.AppendUint32(b, uint32(l.limit))
	b = binary.LittleEndian.AppendUint16(b, uint16(l.metrics.most))
	if l.lean() {
		c := cmp.Or(l.compact, new(Compact))
		b[0] = leanVersion
		b = binary.LittleEndian.AppendUint16(b, uint16(l.metrics.width))
		b = binary.LittleEndian.AppendUint64(append(b, byte(c.Bits), byte(c.Digits), byte(c.Crowd)), c.Seed)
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
		size = leanHeaderSize
	} else if len(data) > 0 && data[0] != version {
		return nil, fmt.Errorf("the layout has version %d, and this program reads versions %d and %d: run the same release on both sides", data[0], version, leanVersion)
	}
	if want := size + entrySize*len(model); len(data) != want {
		return nil, fmt.Errorf("the layout has %d bytes, but one for a model of %d tensors has %d", len(data), len(model), want)
	}
	c := Config{Limit: int32(binary.LittleEndian.Uint32(data[1:])), MaxMetrics: int(binary.LittleEndian.Uint16(data[5:]))}
	width := usualWidth(c.MaxMetrics)
	if lean {
		width = int(binary.LittleEndian.Uint16(data[7:]))
		compact := Compact{Bits: int(data[9]), Digits: int(data[10]), Crowd: int(data[11]), Seed: binary.LittleEndian.Uint64(data[12:])}
		if compact != (Compact{}) {
			c.Compact = &compact
		}
	}
	if c.MaxMetrics == 0 || width == 0 {
		return nil, errors.New("the layout has no room for metrics")
	}
	if err := cmp.Or(c.check(), tensor.Check(model)); err != nil {
		return nil, err
	}
	if most := usualWidth(c.MaxMetrics); width > most {
		return nil, fmt.Errorf("the layout's tables of metrics have %d rows, and the limit is %d", width, most)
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
	l, err := arrange(c, newSketch(c.Limit, c.MaxMetrics, width), entries)
	if err == nil && l.lean() != lean {
		return nil, fmt.Errorf("the layout's kinds of tensor are not those of its version, %d", data[0])
	}
	return l, err
}
