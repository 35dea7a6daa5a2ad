package privacy

import (
	"math"
	"math/rand/v2"
	"testing"

	"gonum.org/v1/gonum/floats"

	"github.com/nfsa-fl/nfsa/internal/hadamard"
	"github.com/nfsa-fl/nfsa/tensor"
)

func rotatedLayout(b Budget, values int, slots Slots) *Layout {
	l := must(NewLayout(weights(values), Sum{Plan: planOf(b), Rotation: new(uint64(7))}, slots))
	return must(ParseLayout(l.Bytes(), l.model, false, slots))
}

func trainedTo(values []float64) []tensor.Tensor {
	trained := weights(len(values))
	trained[0].WriteFloats(values, 0)
	return trained
}

func TestARotatedSumGivesTheChangeAndTheMetrics(t *testing.T) {
	const n = 30_000
	l := rotatedLayout(Budget{Epsilon: 500, Clip: 1, Metrics: map[string]Range{"loss": {0, 4}}}, n, tenClients)
	rng, spread, one := rand.New(rand.NewPCG(1, 2)), make([]float64, n), make([]float64, n)
	for i := range spread {
		spread[i] = 0.9 * rng.NormFloat64() / math.Sqrt(n)
	}
	one[n/3] = 0.9
	for name, change := range map[string][]float64{"spread out": spread, "in one value": one} {
		c := must(l.FromClient(trainedTo(change), map[string]float64{"loss": 3}))
		mean := exactSum(l, c, c, c, c, c, c, c, c, c, c)
		if off := floats.Distance(floatsOf(mean.Tensors[0]), change, 2); !l.Rotated() || off > 1e-3 {
			t.Errorf("a change that is %s is off by %g", name, off)
		}
		if math.Abs(mean.Metrics["loss"]-3) > 1e-3 {
			t.Errorf("the metrics are %v", mean.Metrics)
		}
	}
}

func TestRotationMakesNarrowSlotsFineEnough(t *testing.T) {
	slots := Slots{Clients: 100, MinSurvivors: 90, Capacity: 1<<15 - 1}
	b := Budget{Epsilon: 8}
	plain, rotated := must(NewLayout(weights(100_000), Sum{Plan: planOf(b)}, slots)), rotatedLayout(b, 100_000, slots)
	if plain.Overhead() < 0.3 || rotated.Overhead() > FineEnough {
		t.Errorf("integers cost %.3g without a rotation, and %.3g with one", plain.Overhead(), rotated.Overhead())
	}
}

// The server chooses the rotation, and may know a change so well that all of it rounds upwards.
func TestAChangeThatRoundsBadlyIsShortened(t *testing.T) {
	const n = 16_384
	l := rotatedLayout(Budget{Epsilon: 8, Clip: 1}, n, Slots{Clients: 10, MinSurvivors: 9, Capacity: 1 << 14})
	each := math.Ceil(l.change/math.Sqrt(n)) + 0.51
	change, values := make([]float64, n), math.Floor(l.change*l.change/(each*each))
	for i := range int(values) {
		change[i] = each / l.change
	}
	hadamard.Restore(change, l.signs())
	nearest := math.Round(each) * math.Sqrt(values)
	moved := distance(must(l.FromClient(trainedTo(change), nil)).vector(), make([]int32, n))
	if nearest <= covered(l) || moved > covered(l) || moved < 0.8*covered(l) {
		t.Errorf("the nearest integers move the sum by %g steps, these by %g, and the noise covers %g", nearest, moved, covered(l))
	}
}
