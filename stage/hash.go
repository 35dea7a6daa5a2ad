package stage

import (
	"crypto/sha256"
	"encoding/binary"
	"hash"

	"lukechampine.com/blake3"

	"github.com/nfsa-fl/nfsa/tensor"
)

// Hash returns the SHA-256 of model's names, types, shapes and values, in their order.
func Hash(model []tensor.Tensor) [32]byte { return digest(sha256.New(), model) }

// QuickHash is [Hash] with BLAKE3, for [Attempt.ModelHash] in a compact run. There SHA-256 would take
// a client longer than all the rest.
func QuickHash(model []tensor.Tensor) [32]byte { return digest(blake3.New(32, nil), model) }

func digest(h hash.Hash, model []tensor.Tensor) [32]byte {
	h.Write([]byte("nfsa model v1\x00"))
	var b []byte
	for _, t := range model {
		b = appendField(b[:0], []byte(t.Name))
		b = appendField(b, []byte(t.DType))
		b = binary.LittleEndian.AppendUint32(b, uint32(len(t.Shape)))
		for _, d := range t.Shape {
			b = binary.LittleEndian.AppendUint64(b, uint64(d))
		}
		h.Write(binary.LittleEndian.AppendUint64(b, uint64(len(t.Data))))
		h.Write(t.Data)
	}
	return [32]byte(h.Sum(nil))
}
