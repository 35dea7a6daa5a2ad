package stage

import (
	"math/bits"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/half"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A model of 16-bit floats takes narrow slots by default, so that its upload is about its own size.
const (
	// A slot has at least narrowBits for up to narrowClients, and one more for each doubling beyond.
	narrowBits, narrowClients = 16, 16
	// It takes up to spareBits more, as long as the upload is at most a fifth over the least.
	spareBits = 3
)

func leastNarrow(clients int) int {
	return narrowBits + bits.Len(uint((clients-1)/narrowClients))
}

// HasHalves reports whether a model has 16-bit floats, and so may get narrow slots.
func HasHalves(model []tensor.Tensor) bool {
	return slices.ContainsFunc(model, func(t tensor.Tensor) bool {
		_, ok := half.Of(t.DType)
		return ok
	})
}

func (a Attempt) mayNarrow() bool {
	// Clients of a release that cannot freeze would also round tied weights apart.
	return a.Freeze && a.Bits == 0 && a.FixedRange == 0 && !a.Compact && !a.Commit && HasHalves(a.Model)
}

// planNarrow returns the plan with narrow slots, or full if those would save too little.
func (a Attempt) planNarrow(c secagg.Config, full plan) plan {
	values, bytes := full.layout.Sent()
	if values < smallModel {
		return full
	}
	least, best := leastNarrow(a.Clients), full
	budget := bytes * least / narrowBits
	for bits := least + spareBits; bits >= least && best.params.UploadSize() > budget+budget/5-uploadHead; bits-- {
		if p, err := a.planSlots(c, bits, true); err == nil && p.params.UploadSize() < best.params.UploadSize() {
			best = p
		}
	}
	return best
}

// uploadHead leaves room for the names of metrics, a signature and the transport's own bytes.
const uploadHead = 2 << 10

// Narrow reports whether the offer's slots are no narrower than a model with 16-bit floats gets by default.
func (o *Offer) Narrow() bool {
	c := o.round.Params().Config()
	return c.Bits >= leastNarrow(c.Clients) && HasHalves(o.model)
}
