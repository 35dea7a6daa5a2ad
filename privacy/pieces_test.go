package privacy

import (
	"errors"
	"io"
	"math"
	"slices"
	"testing"
)

func TestPiecesHaveTheirOwnValuesAndTheirOwnNoise(t *testing.T) {
	const values, piece = 3000, 1000
	l, local := layoutOf(Budget{Epsilon: 8, Clip: 1}, weights(values)), make([]float32, values)
	for i := range local {
		local[i] = float32(i % 7)
	}
	c := must(l.FromClient(vector(local...), nil))
	l.sigma = 2 // far below the values
	fill, noise := must(l.Encoder(c)), make([]int32, values)
	for from := 0; from < values; from += piece {
		fill(noise[from:from+piece], from)
	}
	squares := 0.0
	for i, x := range c.vector() {
		noise[i] -= x
		squares += float64(noise[i]) * float64(noise[i])
	}
	if got := math.Sqrt(squares / values); math.Abs(got-2) > 0.2 || c.vector()[1] < 100 || slices.Equal(noise[:piece], noise[piece:2*piece]) {
		t.Errorf("beside values of %d, the noise is %g, or the same in two pieces", c.vector()[1], got)
	}
}

func TestLongSumIsDecodedInPieces(t *testing.T) {
	const values = windowLen + 1000
	l := layoutOf(Budget{Epsilon: 8, Clip: 1, Metrics: map[string]Range{"loss": {High: 8}}}, weights(values))
	local := make([]float32, values)
	local[0], local[windowLen-1], local[windowLen], local[values-1] = 0.1, 0.2, 0.3, 0.4
	each, longest := must(l.FromClient(vector(local...), map[string]float64{"loss": 2})).vector(), 0
	l.sigma = 2 // or the metric would not stand out
	read := func(dst []int32, from int) error {
		for i := range dst {
			dst[i] = 10 * each[from+i]
		}
		longest = max(longest, len(dst))
		return nil
	}
	mean := must(l.DecodeFrom(read, 10))
	for i, got := range floatsOf(mean.Tensors[0]) {
		if math.Abs(got-float64(local[i])) > 1e-3 {
			t.Fatalf("value %d is %g, want %g", i, got, local[i])
		}
	}
	if loss := mean.Metrics["loss"]; math.Abs(loss-2) > 0.01 || longest >= values {
		t.Errorf("the loss is %g, and %d integers were read at once", loss, longest)
	}
}

func TestPieceThatFailsSpoilsTheMean(t *testing.T) {
	l := layoutOf(Budget{Epsilon: 8}, weights(5))
	if mean, err := l.DecodeFrom(func([]int32, int) error { return io.ErrUnexpectedEOF }, 10); !errors.Is(err, io.ErrUnexpectedEOF) || mean.Tensors != nil {
		t.Errorf("got %v with error %v", mean.Tensors, err)
	}
}
