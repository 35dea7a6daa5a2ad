package pedersen

import (
	"crypto/sha512"
	"encoding/binary"
	"slices"

	"filippo.io/edwards25519"
)

func hashToCurve(index int) *edwards25519.Point {
	message := binary.LittleEndian.AppendUint32([]byte("nfsa pedersen generator 1"), uint32(index))
	for try := uint32(0); ; try++ {
		digest := sha512.Sum512_256(binary.LittleEndian.AppendUint32(message, try))
		if p, err := new(edwards25519.Point).SetBytes(digest[:]); err == nil {
			return p
		}
	}
}

func combine(values []int32, _ int64, width int) *edwards25519.Point {
	total, radix, index := edwards25519.NewIdentityPoint(), ScalarOf(1<<width), 0
	for digits := range slices.Chunk(values, scalarBits/width) {
		var s Scalar
		for _, v := range slices.Backward(digits) {
			s = s.Mul(radix).Add(ScalarOf(int64(v)))
		}
		total.Add(total, new(edwards25519.Point).ScalarMult(&s.n, hashToCurve(index)))
		index++
	}
	return total.MultByCofactor(total)
}
