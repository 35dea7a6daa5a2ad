package quantize

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	version    = 1
	headerSize = 1 + 4 + 2 // version, limit, most metrics
	entrySize  = 1 + 8     // kind, bound
)

// Bytes returns what a client needs, besides the model, to rebuild l with [ParseLayout].
func (l *Layout) Bytes() []byte {
	b := append(make([]byte, 0, headerSize+entrySize*len(l.entries)), version)
	b = binary.LittleEndian.AppendUint32(b, uint32(l.limit))
	b = binary.LittleEndian.AppendUint16(b, uint16(l.metrics.most))
	for _, e := range l.entries {
		b = append(b, byte(e.kind))
		b = binary.LittleEndian.AppendUint64(b, math.Float64bits(e.bound))
	}
	return b
}

// ParseLayout returns the layout of model that data describes. data need not be trusted: a
// layout of more than six slots a value, beyond a fixed allowance, is refused.
func ParseLayout(data []byte, model []tensor.Tensor) (*Layout, error) {
	if len(data) > 0 && data[0] != version {
		return nil, fmt.Errorf("the layout has version %d, and this program reads version %d: run the same release on both sides", data[0], version)
	}
	if want := headerSize + entrySize*len(model); len(data) != want {
		return nil, fmt.Errorf("the layout has %d bytes, but one for a model of %d tensors has %d", len(data), len(model), want)
	}
	c := Config{Limit: int32(binary.LittleEndian.Uint32(data[1:])), MaxMetrics: int(binary.LittleEndian.Uint16(data[5:]))}
	if c.MaxMetrics == 0 {
		return nil, errors.New("the layout has no room for metrics")
	}
	if err := cmp.Or(c.check(), tensor.Check(model)); err != nil {
		return nil, err
	}
	entries := make([]entry, len(model))
	for i, t := range model {
		b := data[headerSize+entrySize*i:]
		e := entry{global: t, kind: kind(b[0]), bound: math.Float64frombits(binary.LittleEndian.Uint64(b[1:]))}
		if e.kind == measured {
			e.known.Bound = e.bound
		}
		entries[i] = e
	}
	return arrange(c.Limit, c.MaxMetrics, entries)
}
