package pedersen

import (
	"encoding/hex"
	"encoding/json"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestKnownAnswers(t *testing.T) {
	var known struct {
		Generators map[int]string
		Cases      []struct {
			Values               []int32
			Width                int
			Blinding, Commitment string
		}
	}
	if err := json.Unmarshal(must(os.ReadFile("testdata/v1.json")), &known); err != nil || len(known.Generators) == 0 || len(known.Cases) == 0 {
		t.Fatal("the fixture is empty, or malformed:", err)
	}
	for index, want := range known.Generators {
		p := hashToCurve(index)
		if got := hex.EncodeToString(p.MultByCofactor(p).Bytes()); got != want {
			t.Errorf("generator %d is %s, want %s", index, got, want)
		}
	}
	for i, c := range known.Cases {
		blinding := must(ParseScalar(must(hex.DecodeString(c.Blinding))))
		got := must(Commit(c.Values, int32(min(largestDigit(c.Width), math.MaxInt32)), c.Width, blinding))
		if hex.EncodeToString(got[:]) != c.Commitment || !must(Opener(got, c.Values, c.Width))(blinding) {
			t.Errorf("case %d gives %x, or does not open: want %s", i, got, c.Commitment)
		}
	}
}

func TestOnlyTheTrueSumsOpenATotal(t *testing.T) {
	random := rand.New(rand.NewPCG(6, 6))
	for range 12 {
		width, clients := 5+random.IntN(maxWidth-4), 1+random.IntN(3)
		most := (min(largestDigit(width), math.MaxInt32) - 1) / int64(clients)
		sum := make([]int32, 2+random.IntN(20))
		var all []Commitment
		var blindings Scalar
		for range clients {
			values, blinding := draw(random, len(sum), most), ScalarOf(random.Int64()).Invert()
			all, blindings = append(all, must(Commit(values, int32(most), width, blinding))), blindings.Add(blinding)
			for i, v := range values {
				sum[i] += v
			}
		}
		total := must(Sum(all))
		opens := must(Opener(total, sum, width))
		if opens(blindings.Add(ScalarOf(1))) || !opens(blindings) || opens(Scalar{}) {
			t.Errorf("%d bits: the sum of the blindings is not alone in opening %v", width, sum)
		}
		if must(Opener(must(Sum(all[1:])), sum, width))(blindings) {
			t.Errorf("%d bits: %v opens a total without one of its clients", width, sum)
		}
		sum[random.IntN(len(sum))]++
		if must(Opener(total, sum, width))(blindings) {
			t.Errorf("%d bits: the changed sum %v opens the total", width, sum)
		}
	}
}

// A cheat may move a unit from one digit into the digit below, and keep the scalar.
func TestDigitsOutOfRangeAreRefused(t *testing.T) {
	honest := []int32{-127, 5, 127, 0}
	total := must(Commit(honest, 127, 8, Scalar{}))
	for _, forged := range [][]int32{{129, 4, 127, 0}, {-127, 5, -129, 1}} {
		if Commitment(reference(t, forged, 8).Bytes()) != total {
			t.Errorf("%v is no forgery", forged)
		}
		if _, err := Opener(total, forged, 8); err == nil {
			t.Errorf("%v was accepted", forged)
		}
	}
}

func TestBadInputIsRefused(t *testing.T) {
	valid, long := must(Sum(nil)), make([]int32, MaxValues+1)
	commit := func(values []int32, most int32, width int) error {
		_, err := Commit(values, most, width, Scalar{})
		return err
	}
	open := func(sum []int32, width int) error {
		_, err := Opener(valid, sum, width)
		return err
	}
	for i, c := range []struct {
		err  error
		want string
	}{
		{commit(nil, 0, 1), "2 to 48 bits"},
		{commit(nil, 0, 49), "2 to 48 bits"},
		{open(nil, -1), "2 to 48 bits"},
		{commit(long, 1, 8), "at most 1048576 values"},
		{open(long, 8), "at most 1048576 values"},
		{commit(nil, -1, 8), "from 0 to 127"},
		{commit(nil, 128, 8), "from 0 to 127"},
		{commit([]int32{3, 4}, 3, 8), "value 2 of 2"},
		{commit([]int32{-4, -3}, 3, 8), "value 1 of 2"},
		{commit([]int32{math.MinInt32}, math.MaxInt32, 48), "value 1 of 1"},
		{open([]int32{128}, 8), "beyond a digit"},
		{open([]int32{-128}, 8), "beyond a digit"},
		{open([]int32{math.MinInt32}, 32), "beyond a digit"},
	} {
		if c.err == nil || !strings.Contains(c.err.Error(), c.want) {
			t.Errorf("case %d: the error is %v, want %q", i, c.err, c.want)
		}
	}
}

func TestConcurrentCommitmentsAgree(t *testing.T) {
	values := draw(rand.New(rand.NewPCG(7, 7)), 5*3*blockSize, 3)
	all := make([]Commitment, 3)
	var clients sync.WaitGroup
	for i := range all {
		clients.Go(func() { all[i] = must(Commit(values, 3, 48, Scalar{})) })
	}
	clients.Wait()
	if want := Commitment(reference(t, values, 48).Bytes()); !slices.Equal(all, []Commitment{want, want, want}) {
		t.Errorf("the commitments are %x, want %x", all, want)
	}
}
