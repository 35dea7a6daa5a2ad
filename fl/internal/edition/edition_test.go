package edition

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/fl/internal/step"
	"github.com/nfsa-fl/nfsa/tensor"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func knownAnswer() (before, after []tensor.Tensor, changes []byte) {
	var file struct {
		Tensors []struct{ DType, Before, After string }
		Changes string
	}
	must(0, json.Unmarshal(must(os.ReadFile("testdata/v1.json")), &file))
	for i, t := range file.Tensors {
		read := func(digits string) tensor.Tensor {
			return tensor.Tensor{Name: fmt.Sprint(i), DType: tensor.DType(t.DType), Shape: []int{259}, Data: must(hex.DecodeString(digits))}.Clone()
		}
		before, after = append(before, read(t.Before)), append(after, read(t.After))
	}
	return before, after, must(hex.DecodeString(file.Changes))
}

func TestKnownAnswerOfVersion1(t *testing.T) {
	before, after, changes := knownAnswer()
	for i, got := range must(Apply(before, changes)) {
		if !got.Equal(after[i]) {
			t.Errorf("%v has other values", got)
		}
	}
	for n := range len(changes) {
		if _, err := Apply(before, changes[:n]); err == nil {
			t.Fatalf("changes that were cut after %d bytes were taken", n)
		}
	}
}

// Whatever Apply accepts gives a model of the same shapes, and the model that is held never changes.
func FuzzApply(f *testing.F) {
	base, _, changes := knownAnswer()
	f.Add(changes)
	f.Add([]byte{0, 0, 0, 0, 0, 0})
	f.Add(append([]byte{0, 0, 0, 0, 1, 0}, make([]byte, step.Size(259))...))
	f.Add(append([]byte{1, 0, 0, 0, 0, 0}, slices.Repeat([]byte{0xff}, step.Size(259))...))
	hash := Hash(base, false)
	f.Fuzz(func(t *testing.T, changes []byte) {
		model, err := Apply(base, changes)
		if Hash(base, false) != hash {
			t.Fatal("the held model has changed")
		}
		if err != nil {
			return
		}
		if _, err := tensor.Match(model, base); err != nil {
			t.Fatal(err)
		}
		for i, each := range model {
			values := make([]float64, each.Len())
			if each.ReadFloats(values, 0); changes[i] != whole && slices.ContainsFunc(values, func(x float64) bool { return x-x != 0 }) {
				t.Errorf("steps made a value of %v infinite or NaN", each)
			}
		}
	})
}

func TestEveryEarlierModelIsBroughtUpToDate(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var first []tensor.Tensor
	for i, d := range []tensor.DType{tensor.Float32, tensor.Float32, tensor.Float16, tensor.Float64, tensor.Float32} {
		first = append(first, tensor.Zeros(fmt.Sprint(i), d, []int{300}))
	}
	editions, ways := []*Edition{New(first, 0, nil, false)}, map[byte]bool{}
	for round := 1; round <= 40; round++ {
		last := editions[len(editions)-1]
		model, steps := slices.Clone(last.Model), make([][]byte, len(first))
		for i := range len(first) - 1 { // the last is frozen, the first always steps, and the others do as they like
			if i > 0 && random.IntN(3) == 0 {
				continue
			}
			model[i] = model[i].Clone()
			model[i].WriteFloats([]float64{random.NormFloat64()}, random.IntN(300))
			if i == 0 || random.IntN(8) > 0 {
				r, _ := step.Round(last.Model[i], model[i], tensor.Tensor{})
				model[i], steps[i] = r.Tensor, r.Step
			}
		}
		e := last.Next(round, model, steps)
		editions = append(editions, e)
		for _, held := range editions[:round] {
			pieces, ok := e.Changes(held.Round, held.Hash[:])
			changes := slices.Concat(pieces...)
			if got, err := Apply(held.Model, changes); !ok || err != nil || Hash(got, false) != e.Hash || len(changes) > 5+300*(4+4+2+8) {
				t.Fatalf("from round %d to %d: %d bytes of changes gave another model (%v)", held.Round, round, len(changes), err)
			}
			if ways[changes[0]] = true; round-held.Round <= 7 && int(changes[0]) != round-held.Round {
				t.Errorf("from round %d to %d, the first tensor goes by way %d", held.Round, round, changes[0])
			}
		}
	}
	if len(ways) != 8 || !ways[whole] {
		t.Errorf("the first tensor went by the ways %v, want 1 to 7 steps or whole", ways)
	}
	e := editions[40]
	if _, ok := e.Changes(40, editions[39].Hash[:]); ok || e.Next(41, e.Model, nil) != e {
		t.Error("another model of the same round is built on, or the same model is a new edition")
	}
}
