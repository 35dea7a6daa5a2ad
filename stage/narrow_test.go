package stage

import (
	"testing"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/tensor"
)

// planned returns the size of an upload over that of a model, whose zeros are never touched.
func planned(dtype tensor.DType, values, clients int, change func(*Attempt)) (ratio float64, bits int) {
	a, _ := sampleAttempt(5)
	a.Model, a.Clients, a.Ranges = []tensor.Tensor{tensor.Zeros("w", dtype, []int{values})}, clients, quantize.Ranges{"w": {Bound: 1}}
	a.Freeze = true
	change(&a)
	p := must(a.plan())
	return float64(p.params.UploadSize()) / float64(values*dtype.Size()), p.params.Config().Bits
}

func TestHalvesGoUpInAboutTheirOwnSize(t *testing.T) {
	for _, values := range []int{1 << 20, 3_000_000, 20_000_000} {
		for clients := 3; clients <= 16; clients++ {
			if ratio, bits := planned(tensor.BFloat16, values, clients, func(*Attempt) {}); ratio > 1.2 || bits < 16 {
				t.Errorf("%d values of %d clients take %.3f times their size, at %d bits", values, clients, ratio, bits)
			}
		}
	}
}

func TestOnlyLargeHalvesTakeNarrowSlotsUnasked(t *testing.T) {
	for _, c := range []struct {
		dtype                tensor.DType
		values, clients, set int
		least, most          int
	}{
		{tensor.Float32, 1 << 20, 3, 0, 32, 32},
		{tensor.Float16, 1000, 3, 0, 32, 32},
		{tensor.Float16, 1 << 20, 3, 32, 32, 32},
		{tensor.Float16, 1 << 20, 1000, 0, 22, 25},
		{tensor.Float16, 1 << 20, 65535, 0, 28, 32},
	} {
		if _, bits := planned(c.dtype, c.values, c.clients, func(a *Attempt) { a.Bits = c.set }); bits < c.least || bits > c.most {
			t.Errorf("%+v: got %d bits", c, bits)
		}
	}
}

func TestReleasedClientsKeepTheirWideSlots(t *testing.T) {
	if _, bits := planned(tensor.BFloat16, 1<<20, 3, func(a *Attempt) { a.Freeze = false }); bits != 32 {
		t.Errorf("got %d bits", bits)
	}
}

func TestSurveyedRoundCostsAboutALaterOne(t *testing.T) {
	for _, dtype := range []tensor.DType{tensor.Float32, tensor.BFloat16} {
		for _, clients := range []int{3, 100, 1000} {
			later, _ := planned(dtype, LargeModel, clients, func(*Attempt) {})
			survey, _ := planned(dtype, LargeModel, clients, func(a *Attempt) { a.Ranges, a.Survey = nil, true })
			first, _ := planned(dtype, LargeModel, clients, func(a *Attempt) { a.Ranges, a.Peaks = nil, map[string]float64{"w": 1} })
			if survey+first > 1.2*later {
				t.Errorf("%s, %d clients: %.3f and %.3f, against %.3f", dtype, clients, survey, first, later)
			}
		}
	}
}
