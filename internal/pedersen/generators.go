package pedersen

import (
	"crypto/sha512"
	"encoding/binary"
	"sync"

	"filippo.io/edwards25519"
)

const (
	generatorLabel = "nfsa pedersen generator 1"
	maxGenerators  = MaxValues/(scalarBits/maxWidth) + 1

	// Generators are derived a block at a time, so that a short vector pays for few.
	blockSize = 128
)

type block [blockSize]niels

// derived keeps each block for the life of the process.
var derived [maxGenerators/blockSize + 1]struct {
	once  sync.Once
	block *block
}

// generators returns the blocks that hold the first count points. They are shared, and must not be changed.
//
// A point is an eighth of its generator: it is cheaper to clear the cofactor from a sum than from each of its terms.
func generators(count int) []*block {
	blocks := make([]*block, (count+blockSize-1)/blockSize)
	spread(len(blocks), func(jobs <-chan int) {
		for b := range jobs {
			derived[b].once.Do(func() { derived[b].block = deriveBlock(b * blockSize) })
			blocks[b] = derived[b].block
		}
	})
	return blocks
}

func deriveBlock(first int) *block {
	b := new(block)
	for i := range b {
		// A point that was just decoded has Z = 1.
		x, y, _, xy := hashToCurve(first + i).ExtendedCoordinates()
		b[i].set(x, y, xy)
	}
	return b
}

// hashToCurve returns a point whose logarithm nobody knows. Half of all digests decode, and the index is public.
func hashToCurve(index int) *edwards25519.Point {
	message := binary.LittleEndian.AppendUint32([]byte(generatorLabel), uint32(index))
	for try := uint32(0); ; try++ {
		digest := sha512.Sum512_256(binary.LittleEndian.AppendUint32(message, try))
		if p, err := new(edwards25519.Point).SetBytes(digest[:]); err == nil {
			return p
		}
	}
}
