package main

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A node's side of the second sum, which fetches frozen tensors that have thawed. Its request has no
// model. The node has only what it kept, so the server can get no other tensor into that sum, nor
// have a change measured from other values.
func init() {
	register("offer.keep", keepUpdate)
	register("offer.parse_thaw", parseThaw)
	register("offer.upload_thaw", uploadThaw)
}

const thawContext = "nfsa v5 flower thaw\x00"

// thawHash takes the place of the model's hash in a second sum, and ties it to the first one's offer.
func thawHash(first []byte) [sha256.Size]byte {
	return sha256.Sum256(append([]byte(thawContext), first...))
}

// keptNotes describe an update whose frozen tensors were left out of its upload.
type keptNotes struct {
	Hash    []byte       `json:"hash"`
	Weight  float64      `json:"weight"`
	Tensors []keptTensor `json:"tensors"` // one for each of the model's
}

type keptTensor struct {
	Name    string       `json:"name"`
	DType   tensor.DType `json:"dtype"`
	Shape   []int        `json:"shape"` // of an empty tensor, unless it was frozen
	Size    int          `json:"size"`  // in bytes, likewise
	Shared  bool         `json:"shared"`
	Changed bool         `json:"changed"`
}

type keptUpdate struct {
	Notes []byte `json:"notes"`
	// Values has each frozen tensor that the client changed, before and after.
	Values []byte `json:"values"`
}

type keepUpdateIn struct {
	offerRef
	First   []byte          `json:"first"` // the offer's bytes
	Model   []tensor.Tensor `json:"model"`
	Tensors []tensor.Tensor `json:"tensors"`
	Weight  float64         `json:"weight"`
}

func keepUpdate(in keepUpdateIn) (out keptUpdate, err error) {
	offer, err := lookup[*stage.Offer](in.Offer)
	if err != nil {
		return out, err
	}
	local, err := tensor.MatchSome(in.Tensors, in.Model)
	if err != nil {
		return out, err
	}
	hash := thawHash(in.First)
	notes := keptNotes{Hash: hash[:], Weight: in.Weight}
	frozen := offer.Layout().Frozen()
	for i, t := range in.Model {
		kept := keptTensor{Name: t.Name, DType: t.DType, Shape: []int{0}, Shared: !local[i].Absent()}
		if slices.Contains(frozen, t.Name) {
			kept.Shape, kept.Size, kept.Changed = t.Shape, len(t.Data), kept.Shared && !bytes.Equal(t.Data, local[i].Data)
		}
		if kept.Changed {
			out.Values = append(append(slices.Grow(out.Values, 2*kept.Size), t.Data...), local[i].Data...)
		}
		notes.Tensors = append(notes.Tensors, kept)
	}
	out.Notes, err = json.Marshal(notes)
	return out, err
}

var errKept = errors.New("what this node has kept of its update is damaged")

// recall returns a model and an update that differ as the real ones did in their frozen tensors.
// One that has not changed is zeros in both.
func (k keptUpdate) recall() (notes keptNotes, model, local []tensor.Tensor, err error) {
	if json.Unmarshal(k.Notes, &notes) != nil || len(notes.Hash) != sha256.Size {
		return notes, nil, nil, errKept
	}
	var zeros []byte
	values := k.Values
	for _, kept := range notes.Tensors {
		if kept.Size < 0 || kept.Size > mostKept || kept.Changed && len(values) < 2*kept.Size {
			return notes, nil, nil, errKept
		}
		var before, after []byte
		if kept.Changed {
			// Copies, since the kernels need each tensor aligned for its type.
			before, after, values = bytes.Clone(values[:kept.Size]), bytes.Clone(values[kept.Size:][:kept.Size]), values[2*kept.Size:]
		} else {
			if len(zeros) <= kept.Size {
				zeros = make([]byte, kept.Size+8)
			}
			before, after = zeros[:kept.Size], zeros[:kept.Size]
		}
		model = append(model, tensor.Tensor{Name: kept.Name, DType: kept.DType, Shape: kept.Shape, Data: before})
		if kept.Shared {
			local = append(local, tensor.Tensor{Name: kept.Name, DType: kept.DType, Shape: kept.Shape, Data: after})
		}
	}
	return notes, model, local, nil
}

// mostKept is more bytes than a tensor in a Flower message has.
const mostKept = 1 << 36

type parseThawIn struct {
	parseQueryIn
	keptUpdate
}

type uploadThawIn struct {
	offerRef
	uploadRoom
}

// A thawOffer has its update already.
type thawOffer struct {
	*stage.Offer
	update quantize.Update
}

func parseThaw(in parseThawIn) (out parseOfferOut, err error) {
	notes, model, local, err := in.recall()
	if err != nil {
		return out, err
	}
	offer, err := stage.ParseHashedOffer(in.Offer, model, [sha256.Size]byte(notes.Hash))
	if err != nil {
		return out, fmt.Errorf("the offer is not for the frozen arrays of this node's last upload: %w", err)
	}
	if offer.Layout() == nil || offer.Evaluate() {
		return out, errors.New("the offer for arrays that have thawed is of another kind than the first")
	}
	summed := offer.Layout().Summed()
	for _, kept := range notes.Tensors {
		if kept.Size == 0 && slices.Contains(summed, kept.Name) {
			return out, fmt.Errorf("the server asks again for array %q, which was in the first sum", kept.Name)
		}
	}
	if err := in.Terms.check(offer.Round()); err != nil {
		return out, err
	}
	return holdOffer(thawOffer{offer, quantize.Update{Tensors: local, Weight: notes.Weight, Seed: rand.Uint64()}}), nil
}

func uploadThaw(in uploadThawIn) (uploadUpdateOut, error) {
	offer, err := lookup[thawOffer](in.Offer)
	if err != nil {
		return uploadUpdateOut{}, err
	}
	return in.fill(func(dst []byte, c *secagg.Client) ([]byte, error) { return offer.Upload(dst, c, offer.update) })
}
