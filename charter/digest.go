package charter

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Whatever is hashed or signed starts with one of these, so that nothing serves two ends.
const (
	digestContext  = "nfsa v1 charter\x00"
	seedContext    = "nfsa v1 charter seed\x00"
	taskContext    = "nfsa v1 charter task\x00"
	seatContext    = "nfsa v1 charter seat\x00"
	receiptContext = "nfsa v1 charter upload\x00"

	standingContext    = "nfsa v1 charter standing\x00"
	certificateContext = "nfsa v1 charter certificate\x00"
)

// statement binds parts to this charter.
func (c *Charter) statement(context string, parts ...[]byte) []byte {
	return slices.Concat([]byte(context), c.digest[:], slices.Concat(parts...))
}

// A Digest is the hash of what a charter says, however its file is laid out or encoded.
type Digest [sha256.Size]byte

// String returns the fingerprint: the whole digest, in groups for reading aloud.
func (d Digest) String() string {
	var groups []string
	for group := range slices.Chunk(d[:], 4) {
		groups = append(groups, hex.EncodeToString(group))
	}
	return strings.Join(groups, "-")
}

func digestOf(content map[string]any) Digest {
	return sha256.Sum256(appendValue([]byte(digestContext), content))
}

// appendValue gives each value of a TOML document bytes of its own.
func appendValue(b []byte, value any) []byte {
	sized := func(tag byte, size int) []byte { return binary.LittleEndian.AppendUint32(append(b, tag), uint32(size)) }
	switch v := value.(type) {
	case string:
		return append(sized('s', len(v)), v...)
	case int64:
		return binary.LittleEndian.AppendUint64(append(b, 'i'), uint64(v))
	case float64:
		return binary.LittleEndian.AppendUint64(append(b, 'f'), math.Float64bits(v))
	case bool:
		if v {
			return append(b, 'y')
		}
		return append(b, 'n')
	case []any:
		b = sized('l', len(v))
		for _, item := range v {
			b = appendValue(b, item)
		}
		return b
	case map[string]any:
		b = sized('t', len(v))
		for _, key := range slices.Sorted(maps.Keys(v)) {
			b = appendValue(appendValue(b, key), v[key])
		}
		return b
	}
	return append(b, '?') // a date or a list of tables, which no charter has
}

// A Model identifies the model of round 1. Make one with [ModelOf].
type Model struct {
	First  string `toml:"first,omitempty"`  // the hash of its tensors
	Shapes string `toml:"shapes,omitempty"` // the hash of their names, types and shapes, which later rounds keep
	Values int    `toml:"values,omitzero"`
}

// ModelOf identifies a first model. The order of its tensors does not count, since files and
// frameworks each have their own.
func ModelOf(model []tensor.Tensor) Model {
	m := shapesOf(model)
	m.First = hashText(stage.Hash(byName(model)))
	return m
}

func shapesOf(model []tensor.Tensor) (m Model) {
	hollow := byName(model)
	for i, t := range hollow {
		m.Values += t.Len()
		hollow[i] = tensor.Tensor{Name: t.Name, DType: t.DType, Shape: t.Shape}
	}
	m.Shapes = hashText(stage.Hash(hollow))
	return m
}

func byName(model []tensor.Tensor) []tensor.Tensor {
	return slices.SortedFunc(slices.Values(model), func(a, b tensor.Tensor) int { return strings.Compare(a.Name, b.Name) })
}

func hashText(hash [sha256.Size]byte) string { return fmt.Sprintf("sha256:%x", hash) }
