package paper_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/fast"
	"github.com/nfsa-fl/nfsa/cmd/internal/bench/paper/plain"
)

// A small ring keeps math/big quick.
var arithmetics = map[string]paper.Arithmetic{"plain": plain.Arithmetic{Degree: 32, ModulusBits: 180}, "fast": fast.Arithmetic{}}

func must[T any](x T, err error) T {
	if err != nil {
		panic(err)
	}
	return x
}

// checkSum gives the users random inputs, of which the first two are extreme, and runs the round.
func checkSum(t *testing.T, rng *rand.Rand, p paper.Protocol, r paper.Round) paper.Costs {
	t.Helper()
	c := p.Mask.Config()
	limit := int32((1<<(c.Bits-1) - 1) * 99 / 100 / len(r.Survivors)) // NTT primes lie just under 2^32
	for range slices.Max(r.Survivors) + 1 {
		input := []int32{limit, -limit}
		for len(input) < c.Length {
			input = append(input, rng.Int32N(limit+1)-rng.Int32N(limit+1))
		}
		r.Inputs = append(r.Inputs, input[:c.Length])
	}
	want := make([]int32, c.Length)
	for _, user := range r.Survivors {
		for i, x := range r.Inputs[user] {
			want[i] += x
		}
	}
	got, costs, err := p.Run(t.Context(), r)
	if err != nil || !slices.Equal(got, want) {
		t.Fatalf("%+v, survivors %v, silent %v: the sum is wrong: %v", c, r.Survivors, r.Silent, err)
	}
	return costs
}

func TestSumsAreExactWhoeverDropsOut(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for name, a := range arithmetics {
		for _, c := range []paper.MaskConfig{
			{Bits: 32, Packing: 1}, {Bits: 32, Packing: 2}, {Bits: 32, Packing: 3}, {Bits: 32, Packing: 4},
			{Bits: 24, Packing: 5}, {Bits: 16, Packing: 8}, {Bits: 8, Packing: 16}, {Bits: 4, Packing: 32},
		} {
			t.Run(fmt.Sprint(name, c), func(t *testing.T) {
				c.Length, c.DeltaBits = 1, 3
				if degree := must(a.Mask(c)).Keys().Len(); c.Bits == 32 {
					c.Length = c.Packing*degree + 1 + rng.IntN(50) // a short second block
				} else {
					c.Length += rng.IntN(300)
				}
				build := paper.NFSA
				if c.Packing == 1 {
					build = paper.OPA
				}
				silent := rng.Perm(5)
				checkSum(t, rng, must(build(a, c, 5, 3)), paper.Round{
					Number: rng.Uint64(), Survivors: rng.Perm(4)[:3], Silent: map[int]bool{silent[0]: true, silent[1]: true},
				})
			})
		}
	}
}

func TestThePrintedParameters(t *testing.T) {
	p := must(paper.NFSA(plain.Printed, paper.MaskConfig{Length: 8, Bits: 32, Packing: 4, DeltaBits: 10}, 5, 3))
	costs := checkSum(t, rand.New(rand.NewPCG(3, 4)), p, paper.Round{Survivors: []int{0, 0}})
	const key = 8192 * 180 / 8
	if want := 5*key + (2*139+7)/8; costs.User.Bytes != want || costs.Holder.Bytes != key+4 {
		t.Errorf("%+v: an upload should have %d bytes, and a decryptor %d", costs, want, key+4)
	}
}

func TestOnlyOPAForwards(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	c, r := paper.MaskConfig{Length: 9, Bits: 32, Packing: 1, DeltaBits: 5}, paper.Round{Survivors: slices.Repeat([]int{0}, 31)}
	for name, a := range arithmetics {
		key := must(a.Mask(c)).Keys().Size()
		ours, theirs := checkSum(t, rng, must(paper.NFSA(a, c, 3, 2)), r), checkSum(t, rng, must(paper.OPA(a, c, 3, 2)), r)
		if ours.Holder.Bytes != 31*2+key || theirs.Holder.Bytes != ours.Holder.Bytes+31*(key+28) ||
			theirs.Server.Bytes != 31*theirs.User.Bytes+3*theirs.Holder.Bytes {
			t.Errorf("%s, with a key of %d bytes: NFSA %+v, OPA %+v", name, key, ours, theirs)
		}
	}
}

func TestRefusals(t *testing.T) {
	c := paper.MaskConfig{Length: 1, Bits: 32, Packing: 1, DeltaBits: 2}
	for name, a := range arithmetics {
		for want, r := range map[string]paper.Round{
			"2 holders answered": {Inputs: [][]int32{{1}}, Survivors: []int{0}, Silent: map[int]bool{1: true}},
			"could reach Delta":  {Inputs: [][]int32{{1}}, Survivors: []int{0, 0, 0, 0}},
			"got 2 values":       {Inputs: [][]int32{{1, 2}}, Survivors: []int{0}},
		} {
			if _, _, err := must(paper.OPA(a, c, 3, 3)).Run(t.Context(), r); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v, want %q", name, err, want)
			}
		}
		if _, err := paper.NFSA(a, c, 3, 4); err == nil {
			t.Errorf("%s takes a threshold of 4 in 3", name)
		}
	}
}

func TestNoTwoBlocksOrRoundsShareAMask(t *testing.T) {
	for name, a := range arithmetics {
		c := paper.MaskConfig{Length: 1, Bits: 32, Packing: 1, DeltaBits: 7}
		c.Length = 2 * must(a.Mask(c)).Keys().Len()
		mask := must(a.Mask(c))
		key, seen := mask.Keys().Zero(), map[string]bool{}
		key.Draw(paper.RandomSeed())
		for round := range uint64(2) {
			masked := must(mask.Hide(nil, make([]int32, c.Length), key, round))
			seen[string(masked[:16])], seen[string(masked[len(masked)/2:][:16])] = true, true
		}
		if len(seen) != 4 {
			t.Errorf("%s: four blocks have %d masks", name, len(seen))
		}
	}
}
