package fl

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/tensor"
)

// Parameters are a model's named tensors, in order.
type Parameters = []tensor.Tensor

const maxPlainMetrics = 1024

const (
	maxModelBytes = 64 << 30
	// maxHeldBody bounds a message that is read into memory on its sender's word, and any message to a client of
	// a release without [wire.FeatureLarge]. maxHeldBytes of tensors leave room for their names in one.
	maxHeldBody  = 4 << 30
	maxHeldBytes = maxHeldBody - 128<<20
)

func checkModel(model Parameters) error {
	if err := tensor.Check(model); err != nil {
		return err
	}
	switch size := modelBytes(model); {
	case size == 0:
		return errors.New("the model has no values")
	case size > maxModelBytes:
		return fmt.Errorf("the model has %d bytes, and the limit is %d", size, int64(maxModelBytes))
	}
	return nil
}

func clone(model Parameters) (copied Parameters) {
	for _, t := range model {
		copied = append(copied, t.Clone())
	}
	return copied
}

func modelBytes(model Parameters) (size int64) {
	for _, t := range model {
		size += int64(len(t.Data))
	}
	return size
}

// taskHash goes into an attempt's label. It covers the config as well as the model, or a server
// could single a client out by telling all the others not to learn.
func taskHash(modelHash [32]byte, config []byte) [32]byte {
	return sha256.Sum256(slices.Concat([]byte("nfsa v1 task\x00"), modelHash[:], config))
}

func (u Update) quantized(seed uint64) quantize.Update {
	return quantize.Update{Tensors: u.Parameters, Weight: float64(u.NumExamples), Metrics: u.Metrics, Seed: seed}
}
