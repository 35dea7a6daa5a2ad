package quantize

import (
	"crypto/cipher"
	"encoding/binary"
	"math"

	"github.com/nfsa-fl/nfsa/tensor"
)

// roundSecretly rounds a tensor's changes stochastically, with noise that nobody else can predict.
// Where steps are coarse, whoever knows each client's noise can tell whose change tipped a value.
// A secret seed for [noise] would not do: it picks one of only 2^32 places in one sequence.
func (e *entry) roundSecretly(dst []int32, local, global tensor.Tensor, scale float64, stream cipher.Stream) {
	var buf [batch]float64
	var zeros, random [4 * batch]byte
	for from := 0; from < len(dst); from += batch {
		out := dst[from:min(from+batch, len(dst))]
		stream.XORKeyStream(random[:], zeros[:])
		put := func(i int, change float64) {
			out[i] = round(float64(change*scale) + centred(binary.LittleEndian.Uint32(random[4*i:4*i+4])))
		}
		if !e.single() {
			for i, change := range readChanges(buf[:], local, global, from) {
				put(i, change)
			}
			continue
		}
		l, g := local.Data[4*from:], global.Data[4*from:]
		for i := range out {
			put(i, float64(math.Float32frombits(change32(l[4*i:4*i+4], g[4*i:4*i+4]))))
		}
	}
}
