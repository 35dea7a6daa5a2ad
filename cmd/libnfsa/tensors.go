package main

import (
	"fmt"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/tensor"
)

func init() {
	register("tensors.convert", convert)
	register("tensors.load", load)
}

type convertIn struct {
	Tensors []tensor.Tensor `json:"tensors"`
	DTypes  []tensor.DType  `json:"dtypes"`
}

type tensorsOut struct {
	Tensors []tensor.Tensor `json:"tensors"`
}

type loadIn struct {
	Path string `json:"path"`
}

func load(in loadIn) (out tensorsOut, err error) {
	out.Tensors, err = tensor.Load(in.Path)
	return out, err
}

// convert returns a copy of each tensor in another type, rounded as the runtime rounds. NumPy
// would truncate and wrap around, and has no bfloat16.
func convert(in convertIn) (tensorsOut, error) {
	out := make([]tensor.Tensor, len(in.Tensors))
	block := make([]float64, 4096)
	for i, t := range in.Tensors {
		if t.DType == in.DTypes[i] {
			out[i] = t.Clone()
			continue
		}
		out[i] = tensor.Zeros(t.Name, in.DTypes[i], t.Shape)
		for from := 0; from < t.Len(); from += len(block) {
			values := block[:t.ReadFloats(block, from)]
			// An integer would swallow what a float hands on to the check of the update.
			if !out[i].DType.IsFloat() && slices.ContainsFunc(values, notFinite) {
				return tensorsOut{}, fmt.Errorf("tensor %q holds a NaN or an infinity", t.Name)
			}
			out[i].WriteFloats(values, from)
		}
	}
	return tensorsOut{out}, tensor.Check(out)
}

// cloned takes tensors out of Python's memory.
func cloned(tensors []tensor.Tensor) (own []tensor.Tensor) {
	for _, t := range tensors {
		own = append(own, t.Clone())
	}
	return own
}

func notFinite(v float64) bool { return math.IsNaN(v) || math.IsInf(v, 0) }
