package quantize

import (
	"crypto/cipher"
	"encoding/binary"

	"github.com/nfsa-fl/nfsa/internal/pool"
	"github.com/nfsa-fl/nfsa/tensor"
)

var (
	zeros   [4096]byte // as much key stream as is made at a time: it stays in the first-level cache
	secrets pool.Pool[byte]
)

// roundSecretly rounds a tensor's changes stochastically, with noise that nobody else can predict.
// Where steps are coarse, whoever knows each client's noise can tell whose change tipped a value.
// A secret seed for [noise] would not do: it picks one of only 2^32 places in one sequence.
func (e *entry) roundSecretly(dst []int32, local, global tensor.Tensor, scale float64, stream cipher.Stream) {
	random, release := secrets.Borrow(len(zeros))
	defer release()
	f, short := e.half()
	each := 4 // bytes of noise for a value
	if short {
		each = 2
	}
	for from := 0; from < len(dst); from += len(zeros) / each {
		s := span{from: from, to: min(from+len(zeros)/each, len(dst))}
		out, l, g := dst[s.from:s.to], s.of(local), s.of(global)
		stream.XORKeyStream(random, zeros[:each*len(out)])
		switch {
		case short:
			encodeSecret16(f, out, l.Data, g.Data, random, scale)
		case e.single():
			encodeSecret32(out, l.Data, g.Data, random, scale)
		default:
			encodeSecretAny(out, l, g, random, scale)
		}
	}
}

// encodeSecretAny is encodeSecretPortable for any type.
func encodeSecretAny(dst []int32, local, global tensor.Tensor, random []byte, scale float64) {
	var buf [batch]float64
	for from := 0; from < len(dst); from += batch {
		for i, change := range readChanges(buf[:], local, global, from) {
			dst[from+i] = round(float64(change*scale) + centred(binary.LittleEndian.Uint32(random[4*(from+i):])))
		}
	}
}
