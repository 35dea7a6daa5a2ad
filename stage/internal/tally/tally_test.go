package tally

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/tensor"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func row[T tensor.Element](values ...T) tensor.Tensor {
	return tensor.New("x", []int{len(values)}, values)
}

func layoutFor(clients int, like ...tensor.Tensor) *Layout {
	return must(NewLayout(must(ShapesOf(like)), clients, must(secagg.Limit(32, clients))))
}

// total sums replies of one tensor each, in slots that have room for a cohort.
func total(t *testing.T, cohort int, replies ...tensor.Tensor) (tensor.Tensor, error) {
	t.Helper()
	l, limit := layoutFor(cohort, replies[0]), must(secagg.Limit(32, cohort))
	sum := make([]int32, l.Len())
	for _, reply := range replies {
		for i, v := range must(l.Encode(nil, []tensor.Tensor{reply})) {
			if sum[i] += v; max(v, -v) > limit {
				t.Fatalf("a client sends %d, beyond the limit of %d", v, limit)
			}
		}
	}
	totals, err := l.Decode(sum)
	if err != nil {
		return tensor.Tensor{}, err
	}
	return totals[0], nil
}

func TestFloatsAreTheExactSumRoundedOnce(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	edges := []float64{0, math.Copysign(0, -1), 5e-324, -5e-324, 0x1p-1022, 1e-300, 1e300, -1e300, 0.1, 1, math.MaxFloat64 / 8}
	for _, cohort := range []int{5, 100, 65535} {
		const values = 150
		replies, exact := make([]tensor.Tensor, 5), make([]big.Rat, values)
		for client := range replies {
			own := make([]float64, values)
			for i := range own {
				// Any exponent, or one near the other clients', or an edge.
				own[i] = [...]float64{
					math.Ldexp(random.NormFloat64(), random.IntN(2090)-1074),
					math.Ldexp(random.NormFloat64(), 13*i-1070),
					edges[random.IntN(len(edges))],
				}[i%3]
				exact[i].Add(&exact[i], new(big.Rat).SetFloat64(own[i]))
			}
			replies[client] = row(own...)
		}
		for i, got := range must(tensor.Values[float64](must(total(t, cohort, replies...)))) {
			if want, _ := exact[i].Float64(); got != want {
				t.Errorf("cohort %d, value %d: got %g, want %g", cohort, i, got, want)
			}
		}
	}
}

func TestIntegersAreExact(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for range 100 {
		signed, unsigned, small := int64(random.Uint64())>>random.IntN(64), random.Uint64()>>random.IntN(64), int8(random.Uint64())
		want := new(big.Int).SetUint64(unsigned)
		want.Add(want, big.NewInt(signed)).Add(want, big.NewInt(int64(small)))
		got, err := total(t, 3, row(signed), row(unsigned), row(small))
		switch {
		case want.IsInt64() && !got.Equal(row(want.Int64())),
			!want.IsInt64() && want.IsUint64() && !got.Equal(row(want.Uint64())),
			(err == nil) != (want.IsInt64() || want.IsUint64()):
			t.Errorf("%d + %d + %d: got %v %x, %v", signed, unsigned, small, got, got.Data, err)
		}
	}
}

func TestATotalHasATypeThatHoldsIt(t *testing.T) {
	const top = math.MaxFloat64
	for name, c := range map[string]struct {
		replies []tensor.Tensor
		want    tensor.Tensor
		refusal string
	}{
		"bools":           {replies: []tensor.Tensor{row(true, false), row(true, false)}, want: row[int64](2, 0)},
		"bytes":           {replies: []tensor.Tensor{row[uint8](255), row[uint8](255)}, want: row[int64](510)},
		"float32":         {replies: []tensor.Tensor{row[float32](0x1p127), row[float32](0x1p127)}, want: row(0x1p128)},
		"whole floats":    {replies: []tensor.Tensor{row(1.0), row[int64](2)}, want: row(3.0)},
		"0 and a half":    {replies: []tensor.Tensor{row[int64](0, 1), row(0.5, 1)}, want: row(0.5, 2)},
		"least int64":     {replies: []tensor.Tensor{row[int64](math.MinInt64), row[int64](0)}, want: row[int64](math.MinInt64)},
		"over int64":      {replies: []tensor.Tensor{row[int64](math.MaxInt64), row[int64](1)}, want: row[uint64](1 << 63)},
		"uint64":          {replies: []tensor.Tensor{row[uint64](1), row[uint64](1)}, want: row[uint64](2)},
		"under uint64":    {replies: []tensor.Tensor{row[uint64](1), row[int64](-2)}, want: row[int64](-1)},
		"back from above": {replies: []tensor.Tensor{row(top), row(top), row(-top)}, want: row(top)},
		"cancellation":    {replies: []tensor.Tensor{row(1e300), row(1e-300), row(-1e300)}, want: row(1e-300)},
		"over uint64":     {replies: []tensor.Tensor{row[uint64](math.MaxUint64), row[uint64](1)}, refusal: "neither int64 nor uint64"},
		"under int64":     {replies: []tensor.Tensor{row[int64](math.MinInt64), row[int64](-1)}, refusal: "neither int64 nor uint64"},
		"both ends":       {replies: []tensor.Tensor{row[int64](math.MaxInt64, -1), row[int64](1, 0)}, refusal: "neither int64 nor uint64"},
		"over float64":    {replies: []tensor.Tensor{row(top), row(top), row(top)}, refusal: "beyond the range"},
		"under float64":   {replies: []tensor.Tensor{row(-top), row(-top), row(-top)}, refusal: "beyond the range"},
	} {
		got, err := total(t, 3, c.replies...)
		if !got.Equal(c.want) || !strings.Contains(fmt.Sprint(err), c.refusal) {
			t.Errorf("%s: got %v %x, %v", name, got, got.Data, err)
		}
	}
}

// With these values as with zeros, the total is 0. Plain digits show the three clients' magnitude.
func TestTheSumsOfDigitsHideTheCarries(t *testing.T) {
	l := &Layout{width: 22, digits: 3}
	half := math.Ldexp(1, 2*l.width-1-point)
	// The statistic is the mean sum of the digit that the halves carry out of, in units of the radix.
	const trials = 6400
	mean := func(scatter func([]int32), values ...float64) (mean float64) {
		digits := make([]int32, l.digits)
		for range trials {
			for _, x := range values {
				l.split(digits, numberAt(row(x), 0, x))
				scatter(digits)
				mean += math.Ldexp(float64(digits[1]), -l.width) / trials
			}
		}
		return mean
	}
	gap := func(scatter func([]int32)) float64 {
		return mean(scatter, half, half, -2*half) - mean(scatter, 0, 0, 0)
	}
	if got := gap(func([]int32) {}); math.Abs(got-1) > 1e-9 {
		t.Errorf("plain digits differ by %g, want the carry of 1", got)
	}
	// Each of 2*3*129 shares has the variance 1/12, so the gap's deviation is 0.1.
	// It is beyond 0.6 by chance once in 500 million runs.
	if got := gap(l.newSharer().scatter); math.Abs(got) > 0.6 {
		t.Errorf("scattered digits differ by %g, want 0", got)
	}
}

// This counts the outcomes for one digit and two clients whose total is 0, at a width of 3 bits. That
// is worse than any in use. With no random share the server can tell the clients' values apart.
func TestTheBoundOnWhatADigitShows(t *testing.T) {
	const radix = 8
	convolve := func(a, b []*big.Int) []*big.Int {
		out := make([]*big.Int, len(a)+len(b)-1)
		for i := range out {
			out[i] = new(big.Int)
		}
		for i, x := range a {
			for j := 0; j < len(b) && x.Sign() != 0; j++ {
				out[i+j].Add(out[i+j], new(big.Int).Mul(x, b[j]))
			}
		}
		return out
	}
	distance := func(random int) float64 {
		share := slices.Repeat([]*big.Int{big.NewInt(1)}, radix)
		all := share
		for range random {
			all = convolve(all, share)
		}
		of := func(value int) []*big.Int {
			ways := slices.Repeat([]*big.Int{new(big.Int)}, len(all))
			for v := value; v < len(all); v += radix {
				ways[v] = all[v]
			}
			return ways
		}
		zeros, worst := convolve(of(0), of(0)), 0.0
		for value := 1; value <= radix/2; value++ {
			apart := new(big.Int)
			for v, ways := range convolve(of(value), of(radix-value)) {
				apart.Add(apart, ways.Abs(ways.Sub(ways, zeros[v])))
			}
			d, _ := new(big.Rat).SetFrac(apart, new(big.Int).Lsh(big.NewInt(2), uint(2*3*random))).Float64()
			worst = max(worst, d)
		}
		return worst
	}
	if got := distance(0); got != 1 {
		t.Errorf("plain digits are %g apart, want 1", got)
	}
	if got := distance(randomShares); got > 0x1p-160 {
		t.Errorf("scattered digits are 2^%.1f apart, want under 2^-160", math.Log2(got))
	}
}

// The bound needs each digit to be a sum of 129 uniform shares, whose variance is 129/12 radix².
// Over 36,800 digits the estimate is within 5% but once in 10^10 runs.
func TestEveryShareIsDrawn(t *testing.T) {
	zeros := row(make([]float64, 400)...)
	l := layoutFor(3, zeros)
	vector, variance := must(l.Encode(nil, []tensor.Tensor{zeros})), 0.0
	for _, v := range vector {
		variance += math.Pow(math.Ldexp(float64(v), -l.width)-0.5, 2) / float64(len(vector))
	}
	if math.Abs(variance/(129.0/12)-1) > 0.05 {
		t.Errorf("the variance is %g, want 129/12", variance)
	}
	if slices.Equal(vector, must(l.Encode(nil, []tensor.Tensor{zeros}))) {
		t.Error("two calls drew the same shares")
	}
}

func TestAReplyThatCannotBeSummed(t *testing.T) {
	other := tensor.New("y", nil, []int64{1})
	l := layoutFor(3, row(0.0, 0), other)
	for name, c := range map[string]struct {
		reply []tensor.Tensor
		want  error
	}{
		"another order": {[]tensor.Tensor{other, row(1.0, 2)}, nil},
		"longer":        {[]tensor.Tensor{row(1.0, 2, 3), other}, ErrMisfit},
		"reshaped":      {[]tensor.Tensor{tensor.New("x", []int{2, 1}, []float64{1, 2}), other}, ErrMisfit},
		"missing":       {[]tensor.Tensor{other}, ErrMisfit},
		"extra":         {[]tensor.Tensor{row(1.0, 2), other, tensor.New("z", nil, []bool{true})}, ErrMisfit},
		"twice":         {[]tensor.Tensor{row(1.0, 2), other, other}, ErrMisfit},
		"NaN":           {[]tensor.Tensor{row(1, math.NaN()), other}, ErrNotFinite},
		"infinity":      {[]tensor.Tensor{row(float32(math.Inf(-1)), 1), other}, ErrNotFinite},
	} {
		if _, err := l.Encode(nil, c.reply); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestTheCostOfAValue(t *testing.T) {
	for cohort, want := range map[int]int{3: 92, 10: 101, 100: 117, 1000: 141, 65535: 265} {
		if got := layoutFor(cohort, row(0.0)).Len(); got != want {
			t.Errorf("among %d clients a value takes %d slots, want %d", cohort, got, want)
		}
	}
}

func TestShapesHaveLimits(t *testing.T) {
	for text, want := range map[string]string{
		`[{"name":"x","shape":[100000]}]`:                         "<nil>",
		`[{"name":"x","shape":[100000]},{"name":"y","shape":[]}]`: "more than 100000",
		`[{"name":"x","shape":[4294967296,4294967296]}]`:          "more than 100000",
		`[{"name":"x","shape":[0]}]`:                              "no numbers",
		`[{"name":"x","shape":[-1,-1]}]`:                          "impossible shape",
		`[{"name":"y","shape":[]},{"name":"x","shape":[]}]`:       "malformed",
		`[{"name":"x","shape":[],"scale":2}]`:                     "later release",
	} {
		if _, err := ParseShapes([]byte(text)); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}
