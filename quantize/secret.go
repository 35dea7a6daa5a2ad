package quantize

import (
	"crypto/sha256"
	"encoding/binary"
	"math/rand/v2"

	"github.com/nfsa-fl/nfsa/tensor"
)

func secretStream(key *[32]byte, span int) *rand.ChaCha8 {
	return rand.NewChaCha8(sha256.Sum256(binary.LittleEndian.AppendUint64(key[:], uint64(span))))
}

// roundSecretly rounds a tensor's changes stochastically, with noise that nobody else can predict.
// Where steps are coarse, whoever knows each client's noise can tell whose change tipped a value.
// A secret seed for [noise] would not do: it picks one of only 2^32 places in one sequence.
func (e *entry) roundSecretly(dst []int32, local, global tensor.Tensor, scale float64, stream *rand.ChaCha8) {
	var buf [batch]float64
	for from := 0; from < global.Len(); from += batch {
		changes := readChanges(buf[:], local, global, from)
		if e.single() { // its peak was taken in float32, and no change may exceed that
			for i, d := range changes {
				changes[i] = float64(float32(d))
			}
		}
		for i, d := range changes {
			dst[from+i] = round(float64(d*scale) + centred(uint32(stream.Uint64())))
		}
	}
}
