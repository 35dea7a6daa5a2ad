package drill

import "crypto/rand"

// An upload starts with its version and kind, and then its label, key and nonce: see docs/spec/protocol.md.
const (
	prefixSize = 2
	headerSize = prefixSize + 32 + 32 + 16
)

// Scramble turns all that follows the header into random residues. It only clears bits, so each
// stays below its prime, and the upload is well formed.
func (u Upload) Scramble() {
	keep := make([]byte, len(u)-headerSize)
	_, _ = rand.Read(keep) // it never fails
	for i, bits := range keep {
		u[headerSize+i] &= bits
	}
}
