package privacy

import (
	"math"
	"testing"
)

func TestExpMatchesTheLibrary(t *testing.T) {
	for i := -1000; i <= 1000; i++ {
		x := float64(i) / 1000
		if got, want := exp(x), math.Exp(x); math.Abs(got/want-1) > 0x1p-50 {
			t.Errorf("exp(%g) is %g, want %g", x, got, want)
		}
	}
}
