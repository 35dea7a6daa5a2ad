package stage

import (
	"fmt"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func frozenStudy(t *testing.T, compact bool) *study {
	s := newStudy(t, 3, tensor.Zeros("backbone", tensor.Float32, []int{200, 200}), tensor.Zeros("codes", tensor.Uint8, []int{5000}), tensor.Zeros("head", tensor.Float32, []int{10}))
	s.Freeze, s.Compact = true, compact
	return s
}

// only changes the named tensors.
func only(names ...string) change {
	return func(c int, name string, i int) float64 {
		switch {
		case !slices.Contains(names, name):
			return 0
		case name == "codes":
			return 3
		}
		return alike(0.01*float64(c+1))(c, name, i)
	}
}

func (s *study) slots() int { return must(NewServer(s.Attempt)).Round().Params().Config().Length }

func TestFrozenTensorsTakeNoSlotsAndAThawLosesNothing(t *testing.T) {
	for _, compact := range []bool{false, true} {
		t.Run(fmt.Sprint("compact ", compact), func(t *testing.T) {
			s := frozenStudy(t, compact)
			for range 2 {
				if result, off := s.play(only("head")); len(skipped(result)) > 0 || off["head"] > 1e-5 || s.slots() > 1200 {
					t.Fatalf("skipped %q, off by %v, and %d slots next", skipped(result), off, s.slots())
				}
			}
			all := only("backbone", "codes", "head")
			result, off := s.play(all)
			if !slices.Equal(result.Thawed, []string{"backbone", "codes"}) || !result.Tensors[0].Equal(s.Model[0]) || off["head"] > 1e-5 {
				t.Fatalf("thawed %q, off by %v", result.Thawed, off)
			}

			s.Only = result.Thawed
			if summed := must(ParseOffer(must(NewServer(s.Attempt)).Offer(), s.Model)).Layout().Summed(); !slices.Equal(summed, s.Only) {
				t.Errorf("the second sum has %q", summed)
			}
			second, off := s.play(all)
			if off["backbone"] > 1e-4 || off["codes"] > 1e-9 || second.Limited != 0 || !second.Tensors[2].Equal(s.Model[2]) {
				t.Errorf("the second sum is off by %v, with %d limited", off, second.Limited)
			}
			if second.Ranges["head"] != result.Ranges["head"] {
				t.Errorf("the second sum changed the head's range to %v", second.Ranges["head"])
			}
			s.Only = nil
			if result, off := s.play(all); len(skipped(result)) > 0 || off["backbone"] > 0.2 {
				t.Errorf("the round after skipped %q, and is off by %v", skipped(result), off)
			}
		})
	}
}

func TestATensorThatIsTrainedNowAndThenStopsFreezing(t *testing.T) {
	s := frozenStudy(t, false)
	s.Model[0] = tensor.Zeros("backbone", tensor.Float32, []int{100})
	var thaws []int
	for round := range 30 {
		by := only("head")
		if round%7 == 0 {
			by = only("head", "backbone")
		}
		if result, _ := s.play(by); len(result.Thawed) > 0 {
			thaws = append(thaws, round)
		}
	}
	if !slices.Equal(thaws, []int{7}) {
		t.Errorf("it thawed in the rounds %v, want only in 7", thaws)
	}
}

func TestWithoutFreezeTheLayoutIsOneThatEveryReleaseReads(t *testing.T) {
	s := frozenStudy(t, false)
	s.play(only("head"))
	for _, s.Freeze = range []bool{true, false, true} {
		layout := must(ParseOffer(must(NewServer(s.Attempt)).Offer(), s.Model)).Layout()
		if slices.Equal(layout.Frozen(), []string{"backbone", "codes"}) != s.Freeze || (layout.Bytes()[0] == 1) == s.Freeze {
			t.Errorf("with Freeze %v, the layout has version %d", s.Freeze, layout.Bytes()[0])
		}
		s.play(only("head"))
	}
}
