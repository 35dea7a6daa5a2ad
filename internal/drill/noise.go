package drill

import "crypto/rand"

// headerSize is that of an upload's version, kind, label, key and nonce: see docs/spec/protocol.md.
const headerSize = 2 + 32 + 32 + 16

// Scramble turns all that follows the header into random residues. It only clears bits, so each
// stays below its prime, and the upload is well formed.
func (u Upload) Scramble() {
	keep := make([]byte, len(u)-headerSize)
	_, _ = rand.Read(keep) // it never fails
	for i, bits := range keep {
		u[headerSize+i] &= bits
	}
}
