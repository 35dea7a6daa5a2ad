package robust_test

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/nfsa-fl/nfsa/fl"
	"github.com/nfsa-fl/nfsa/fl/robust"
	"github.com/nfsa-fl/nfsa/tensor"
)

// The comparison with Flower is in package fedavg, with the fixture that both packages share.

func strategies(malicious int) []fl.UpdateStrategy {
	trimmed, _ := robust.TrimmedMean(0.3)
	krum, _ := robust.Krum(malicious)
	return []fl.UpdateStrategy{robust.Median(), trimmed, krum}
}

func updates[T tensor.Element](rows ...[]T) (all []fl.Update) {
	for _, row := range rows {
		all = append(all, fl.Update{Parameters: fl.Parameters{tensor.New("w", []int{len(row)}, slices.Clone(row))}, NumExamples: 1})
	}
	return all
}

func combine[T tensor.Element](t rapid.TB, s fl.UpdateStrategy, rows ...[]T) []T {
	model, err := s.Combine(updates(rows...))
	if err != nil {
		t.Fatalf("%s: %v", s.Name(), err)
	}
	values, err := tensor.Values[T](model[0])
	if err != nil {
		t.Fatalf("%s: %v", s.Name(), err)
	}
	return values
}

// Values come from a small set, so that Krum's scores often tie.
func TestOrderDoesNotMatter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		value := rapid.SampledFrom([]float64{-1, 0, 0.1, 1, 1e17})
		rows := rapid.SliceOfN(rapid.SliceOfN(value, 2, 2), 1, 7).Draw(t, "rows")
		shuffled := rapid.Permutation(rows).Draw(t, "shuffled")
		for _, s := range strategies(0) {
			if a, b := combine(t, s, rows...), combine(t, s, shuffled...); !slices.Equal(a, b) {
				t.Fatalf("%s gives %v or %v", s.Name(), a, b)
			}
		}
	})
}

func TestWildClientsMoveNothingOutOfTheHonestRange(t *testing.T) {
	const length, honest = 700, 5
	rows := [][]float64{slices.Repeat([]float64{math.MaxFloat64}, length), make([]float64, length)}
	for client := range honest {
		row := make([]float64, length)
		for i := range row {
			row[i] = float64(10*i + (client+i)%honest)
		}
		rows = append(rows, row)
	}
	copy(rows[1], rows[2])
	rows[1][length-1] = -math.MaxFloat64 // honest but for its last value
	for _, s := range strategies(2) {
		for i, v := range combine(t, s, rows...) {
			if !(v >= float64(10*i) && v < float64(10*i+honest)) {
				t.Fatalf("%s: value %d is %v", s.Name(), i, v)
			}
		}
	}
}

func TestIntegersKeepTheirType(t *testing.T) {
	if got := combine(t, robust.Median(), []int64{1, 7}, []int64{2, 9}, []int64{3, 8}, []int64{90, 0}); !slices.Equal(got, []int64{2, 8}) {
		t.Errorf("the medians 2.5 and 7.5 became %v", got)
	}
	frozen := []int64{1<<62 + 1}
	if got := combine(t, robust.Median(), frozen, frozen); !slices.Equal(got, frozen) {
		t.Errorf("%v became %v", frozen, got)
	}
}

func TestRefusals(t *testing.T) {
	check := func(err error, want string) {
		t.Helper()
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for _, beta := range []float64{-0.1, 0.5, math.NaN()} {
		_, err := robust.TrimmedMean(beta)
		check(err, "below 0.5")
	}
	_, err := robust.Krum(-1)
	check(err, "at least 0")
	_, err = strategies(1)[2].Combine(updates(slices.Repeat([][]float32{{1}}, 4)...))
	check(err, "needs 5 updates, and has 4")
	for _, s := range strategies(0) {
		_, err = s.Combine(nil)
		check(err, "no updates")
		_, err = s.Combine(updates([]float32{1}, []float32{1, 2}))
		check(err, "has shape [2]")
	}
}
