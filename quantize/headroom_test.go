package quantize

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

// A season is a run in slots of 32 bits whose clients all weigh 100, but for the first.
type season struct {
	*testing.T
	rng     *rand.Rand
	model   []tensor.Tensor
	clients int
	config  Config
}

func newSeason(t *testing.T, clients int) *season {
	return &season{
		T: t, rng: rand.New(rand.NewPCG(1, 2)), clients: clients, config: Config{Limit: int32(math.MaxInt32 / clients)},
		model: []tensor.Tensor{tensor.Zeros("body", tensor.Float32, []int{smallTensor + 1}), tensor.Zeros("head", tensor.Float64, []int{10})},
	}
}

// round plays one in which the first client is jump times as large as the others. It must be
// FedAvg, to within 1e-4 of the largest change.
func (s *season) round(jump float64, sizes ...float64) {
	s.Helper()
	weights := slices.Repeat([]float64{100}, s.clients)
	weights[0] *= jump
	updates := train(s.rng, s.model, sizes, weights...)
	mean := aggregate(s.T, s.model, s.config, updates...)
	checkMeanBy(s.T, floatMean, mean, updates, slices.Repeat([]float64{slices.Max(sizes)}, len(sizes)), 1e-4)
	s.config.Ranges = mean.Ranges
}

// floatMean is exactMean in float64, which is ten digits finer than a season asks, and ten times as quick.
func floatMean(updates []Update, i int) []float64 {
	mean, total := make([]float64, updates[0].Tensors[i].Len()), 0.0
	for _, u := range updates {
		total += u.Weight
	}
	for _, u := range updates {
		for j, x := range floats(u.Tensors[i]) {
			mean[j] += x * u.Weight / total
		}
	}
	return mean
}

func TestLargeClientIsNotLimited(t *testing.T) {
	for clients, jump := range map[int]float64{2: 1000, 4: 1000, 30: 1000, 100: 100} {
		t.Run(fmt.Sprint(clients, " clients, now and then"), func(t *testing.T) {
			s := newSeason(t, clients)
			for _, present := range "..x.x..xx" + "........................................" + "x." {
				s.round(map[rune]float64{'.': 1, 'x': jump}[present], 0.01, 0.01)
			}
		})
		t.Run(fmt.Sprint(clients, " clients, as a tensor thaws"), func(t *testing.T) {
			s := newSeason(t, clients)
			s.round(1, 0, 0.01)
			s.round(jump, 0.01, 0.01)
		})
		t.Run(fmt.Sprint(clients, " clients, after a round without change"), func(t *testing.T) {
			for _, jump := range []float64{1, jump} {
				s := newSeason(t, clients)
				s.round(1, 0, 0)
				s.round(jump, 0.1, 0.01)
			}
		})
	}
}

func TestHeadroomReturnsOverAClientThatStays(t *testing.T) {
	s := newSeason(t, 4)
	s.round(1, 0.01, 0.01)
	for range 9 {
		s.round(1000, 0.01, 0.01)
	}
	s.round(1000, 5, 5)
}

func TestSmallTensorsStayPreciseWhenALargeClientLeaves(t *testing.T) {
	s := newSeason(t, 30)
	s.model = s.model[1:]
	s.round(1000, 0.01)
	s.round(1, 0.01)
	s.round(1000, 0.01)
}

func TestSecondSlotsCostLittle(t *testing.T) {
	model, narrow, roomy := []tensor.Tensor{tensor.Zeros("large", tensor.Float32, []int{1 << 20})}, Ranges{}, Ranges{}
	for i := range 1000 {
		model = append(model, tensor.Zeros(fmt.Sprint(i), tensor.Float32, []int{1 + i}))
	}
	for _, each := range model {
		narrow[each.Name], roomy[each.Name] = Range{Bound: 4}, Range{Bound: 4, Usual: 1}
	}
	without, with := must(NewLayout(model, Config{Limit: limit32, Ranges: narrow})), must(NewLayout(model, Config{Limit: limit32, Ranges: roomy}))
	if extra := with.Len() - without.Len(); extra <= 0 || extra > without.Len()/fineShare || with.entries[1].kind != wide {
		t.Errorf("%d slots more than %d", extra, without.Len())
	}
}

func TestNarrowSlotsSpendNothingOnHeadroom(t *testing.T) {
	r := Range{}.next(3, 1)
	for _, limit := range []int32{1, 1000, 1 << 22} {
		if got := r.bound(headroom(limit)); got != 12 {
			t.Errorf("under the limit %d the bound is %g, want 12", limit, got)
		}
	}
}
