package shelf

import (
	"bytes"
	"runtime"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/spool"
	"github.com/nfsa-fl/nfsa/tensor"
)

func spooled(pieces [][]byte) *spool.Spool {
	s := spool.New(spool.Least)
	for _, piece := range pieces {
		_, _ = s.Write(piece)
	}
	return s
}

func TestLargeModelIsChangedOnDiskAndOutlastsItsBase(t *testing.T) {
	before := []tensor.Tensor{
		tensor.New("odd", []int{3}, []uint8{1, 2, 3}), tensor.Zeros("large", tensor.Float64, []int{spool.Least/8 + 1}), tensor.New("head", nil, []float64{1}),
	}
	copy(before[1].Data[spool.Least-4:], "the seam")
	after := slices.Clone(before)
	after[2] = tensor.New("head", nil, []float64{2})
	whole, _ := tensor.Encode(before, nil)
	base, err := Decode(spooled(whole))
	if err != nil {
		t.Fatal(err)
	}
	changes := [][]byte{{0, 0, 255}, after[2].Data}
	if _, err := base.Apply(spooled(changes[:1])); err == nil {
		t.Error("changes that are cut short were applied")
	}
	next, err := base.Apply(spooled(changes))
	runtime.GC()
	runtime.GC() // the base's file has gone
	own := next.Copy()
	own[0].Data[0]++
	_, misaligned := tensor.Values[float64](next.Tensors[2])
	if err != nil || misaligned != nil || !slices.EqualFunc(next.Tensors, after, tensor.Tensor.Equal) || !own[1].Equal(after[1]) || bytes.Equal(own[0].Data, after[0].Data) {
		t.Errorf("got %v with errors %v and %v", next.Tensors, err, misaligned)
	}
	next.Rest()
}
