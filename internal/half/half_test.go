package half

import (
	"math"
	"math/big"
	"math/rand/v2"
	"testing"

	"github.com/x448/float16"
)

var formats = []Format{BFloat16, Float16}

func value(f Format, bits uint16) float64 {
	if f == Float16 {
		return float64(float16.Frombits(bits).Float32())
	}
	return float64(math.Float32frombits(uint32(bits) << 16))
}

func TestEveryFloat16Widens(t *testing.T) {
	for bits := range 1 << 16 {
		if got, want := Float16.Widen(uint16(bits)), float16.Frombits(uint16(bits)).Float32(); math.Float32bits(got) != math.Float32bits(want) {
			t.Fatalf("%#x widens to %#x, want %#x", bits, math.Float32bits(got), math.Float32bits(want))
		}
	}
}

// Between each finite value and the next one away from zero.
func TestRoundingPicksANeighbour(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, f := range formats {
		for each := range 1 << 16 {
			bits := uint16(each)
			if !f.Finite(bits) {
				continue
			}
			near, far := value(f, bits), value(f, bits+1)
			if !f.Finite(bits + 1) {
				far = 2*near - value(f, bits-1)
			}
			middle := (near + far) / 2
			for _, c := range []struct {
				x    float64
				want uint16
			}{{near, bits}, {math.Nextafter(middle, near), bits}, {middle, bits + bits&1}, {math.Nextafter(middle, far), bits + 1}, {far, bits + 1}} {
				if got := f.Round(c.x, Dither{}, each); got != c.want {
					t.Fatalf("format %d: the nearest to %g is %#x, want %#x", f, c.x, got, c.want)
				}
			}
			// At index 0 the phase is the threshold itself, and these are the two most extreme.
			for _, phase := range []uint32{1 << 31, 1<<31 - 1, random.Uint32()} {
				d, x := Dither{On: true, Phase: phase}, near+(far-near)*random.Float64()/2
				if got := f.Round(near, d, 0); got != bits {
					t.Fatalf("format %d: %#x became %#x", f, bits, got)
				}
				if got := f.Round(x, d, 0); value(f, got) != near && got != bits+1 || !f.Finite(got) {
					t.Fatalf("format %d: %g, just beyond %#x, became %#x", f, x, bits, got)
				}
			}
		}
		if nan, inf := f.Round(math.NaN(), Mean.In(2), 0), f.Round(-math.MaxFloat64, Mean.In(2), 0); !math.IsNaN(value(f, nan)) || !math.IsInf(value(f, inf), -1) {
			t.Errorf("format %d: a NaN became %#x, and the least float64 %#x", f, nan, inf)
		}
	}
}

func TestUsesAreTheRootsTheyClaim(t *testing.T) {
	root := func(n float64) *big.Float { return new(big.Float).Sqrt(big.NewFloat(n).SetPrec(100)) }
	golden := root(1.25)
	for use, x := range map[Use]*big.Float{Mean: golden.Add(golden, big.NewFloat(0.5)), Step: root(76), Merge: root(193)} {
		if want, _ := x.SetMantExp(x, 32).Uint64(); uint32(use) != uint32(want) {
			t.Errorf("%#x should be %#x", use, uint32(want))
		}
		if use.In(0).On || use.In(1).On || !use.In(2).On {
			t.Errorf("%#x does not start in round 2", use)
		}
	}
}

// up reports whether the value that lies part of a gap above 1 is rounded up.
func up(f Format, part float64, d Dither, i int) float64 {
	gap := limits[f].epsilon
	return (value(f, f.Round(1+part*gap, d, i)) - 1) / gap
}

func TestEachRoundIsFair(t *testing.T) {
	const values = 20_000
	for _, f := range formats {
		for round := 2; round < 6; round++ {
			var ups, both float64
			for i := range values {
				mean := up(f, 0.25, Mean.In(round), i)
				ups, both = ups+mean, both+mean*up(f, 0.5, Step.In(round), i)
			}
			// Each margin is at least five standard deviations.
			if math.Abs(ups/values-0.25) > 0.016 || math.Abs(both/values-0.125) > 0.012 {
				t.Errorf("format %d, round %d: %v round up, and %v in both uses: want 1/4 and 1/8", f, round, ups/values, both/values)
			}
		}
	}
}

// Random thresholds would stray by about 100 gaps in so many rounds.
func TestSteadyStepsAddUpInAnyNumberOfRounds(t *testing.T) {
	const rounds = 50_000
	for i, part := range []float64{0.25, 0.5, 0.01, 0.0001, 0.7} {
		var nearest, one, two, worst, worstOfTwo float64
		for n := 1.0; n <= rounds; n++ {
			round := int(n) + 1
			mean := up(BFloat16, part, Mean.In(round), i)
			nearest, one, two = nearest+up(BFloat16, part, Dither{}, i), one+mean, two+up(BFloat16, 0.3*mean, Step.In(round), i)
			worst, worstOfTwo = max(worst, math.Abs(one-n*part)), max(worstOfTwo, math.Abs(two-0.3*n*part))
		}
		if worst > 4 || worstOfTwo > 12 || math.Abs(nearest-rounds*part) < 5 {
			t.Errorf("steps of %v gaps strayed by %.1f, or %.1f through two roundings, and to nearest made %v", part, worst, worstOfTwo, nearest)
		}
	}
}

func TestWriteKeepsWhatIsNotFinite(t *testing.T) {
	for _, f := range formats {
		before, dst := make([]byte, 8), make([]byte, 8)
		nan, inf := limits[f].infinity|0x8001, limits[f].infinity
		Store(before, 1, nan)
		Store(before, 2, inf)
		f.Write(dst, before, []float64{1, 2, 3}, 1, Mean.In(2))
		if Load(dst, 0) != 0 || Load(dst, 1) != nan || Load(dst, 2) != inf || value(f, Load(dst, 3)) != 3 {
			t.Errorf("format %d: wrote %x", f, dst)
		}
	}
}
