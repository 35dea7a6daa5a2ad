package quantize

import (
	"io"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

// patchwork is a model with a tensor of each kind but the compact one, given its ranges.
func patchwork(large int) ([]tensor.Tensor, Ranges) {
	model := []tensor.Tensor{
		tensor.Zeros("small", tensor.Float32, []int{7}), tensor.Zeros("large", tensor.Float32, []int{large}), tensor.Zeros("frozen", tensor.Float32, []int{40_000}),
		tensor.Zeros("empty", tensor.Float32, []int{0}), tensor.Zeros("counts", tensor.Int32, []int{100}), tensor.Zeros("new", tensor.BFloat16, []int{35_000}),
		tensor.Zeros("last", tensor.Float32, []int{100}),
	}
	quiet := Range{Bound: 1, Provisional: true, Quiet: 1}
	return model, Ranges{"small": {Bound: 9, Usual: 1}, "large": {Bound: 9, Usual: 1}, "frozen": quiet, "last": quiet}
}

var patchworkSizes = []float64{1, 1, 0, 0, 5, 1, 0}

func TestVectorIsFilledInAnyPieces(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	model, ranges := patchwork(70_000)
	for _, c := range []struct {
		limit int32
		guard *[32]byte
	}{{limit32, nil}, {5000, nil}, {5000, &[32]byte{1}}} {
		l, u := must(NewLayout(model, Config{Limit: c.limit, Ranges: ranges, Freeze: true})), train(rng, model, patchworkSizes, 2)[0]
		u.Guard, u.Metrics = c.guard, map[string]float64{"loss": 3}
		fill, got := must(l.Encoder(u)), slices.Repeat([]int32{-1}, l.Len())
		for from := 0; from < len(got); {
			piece := got[from:min(from+1+rng.IntN(1<<rng.IntN(17)), len(got))]
			fill(piece, from)
			from += len(piece)
		}
		if !slices.Equal(got, must(l.Encode(nil, u))) {
			t.Errorf("limit %d: the pieces differ from the whole", c.limit)
		}
	}
}

func TestLongSumIsDecodedInPieces(t *testing.T) {
	model, ranges := patchwork(stretchSlots + 5)
	l := must(NewLayout(model, Config{Limit: limit32, Ranges: ranges, Freeze: true}))
	u := Update{Weight: 2, Tensors: slices.Clone(model)}
	for i, value := range map[int]float64{0: 0.5, 1: 0.25, 4: 3, 5: -1} {
		u.Tensors[i] = model[i].Clone()
		for _, at := range []int{0, model[i].Len() - 1} {
			u.Tensors[i].WriteFloats([]float64{value}, at)
		}
	}
	sum, next, pieces := must(l.Encode(nil, u)), 0, 0
	mean := must(l.DecodeFrom(func(dst []int32, from int) error {
		if from != next || len(dst) > stretchSlots+spanValues {
			t.Errorf("a piece of %d from %d follows one that ended at %d", len(dst), from, next)
		}
		next, pieces = from+copy(dst, sum[from:]), pieces+1
		return nil
	}, nil))
	if pieces != 2 || next != len(sum) || !reflect.DeepEqual(mean.Ranges, must(l.Decode(sum, nil)).Ranges) {
		t.Errorf("%d pieces covered %d of %d slots, and gave the ranges %v", pieces, next, len(sum), mean.Ranges)
	}
	for i, got := range mean.Tensors {
		var ends, want [2]float64
		for k, at := range []int{0, got.Len() - 1} {
			got.ReadFloats(ends[k:k+1], at)
			u.Tensors[i].ReadFloats(want[k:k+1], at)
		}
		if err := near(fill(got.Name, tensor.Float64, ends[:]...), want[:], 1e-5); err != nil {
			t.Error(err)
		}
	}
	if _, err := l.DecodeFrom(func([]int32, int) error { return io.ErrUnexpectedEOF }, nil); err != io.ErrUnexpectedEOF { //nolint:errorlint // it is passed on as it is
		t.Errorf("got %v", err)
	}
}

func TestGroupReadsEachTensorsOwnWeightAndPeak(t *testing.T) {
	model, ranges := patchwork(100)
	l, sum := must(NewLayout(model, Config{Limit: limit32, Ranges: ranges})), []int32(nil)
	var names MetricNames
	names.Add(nil)
	sum = must(l.Encode(sum, train(rand.New(rand.NewPCG(1, 2)), model, patchworkSizes, 1)[0]))
	group := must(l.DecodeGroup(sum, &names))
	if merged := must(l.MergeGroups([]GroupMean{group})); !reflect.DeepEqual(merged.Ranges["large"], group.Ranges["large"]) || !merged.Tensors[5].Equal(group.Tensors[5]) {
		t.Errorf("one group has the ranges %v, and merged %v", group.Ranges, merged.Ranges)
	}
}
