package khprf

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

const (
	p0, p1, p2 = 4294475777, 4293918721, 4293836801
	guard      = 1<<24 - 1<<14 + 1
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func randomKey(random *rand.Rand, f *PRF) (key []uint64) {
	for _, p := range f.basis.Primes {
		for range f.basis.Length {
			key = append(key, random.Uint64N(uint64(p)))
		}
	}
	return key
}

// output returns one block of a PRF with one prime, as whole numbers.
func output(o *Output, block uint32) []uint64 {
	hi, lo := o.Block(block)
	f := make([]uint64, len(lo))
	for j := range f {
		f[j] = o.prf.delta*hi[0][j] + lo[j]
	}
	return f
}

// Package secagg holds the output against the formula in math/big.
func TestAlmostKeyHomomorphic(t *testing.T) {
	const n, delta, keys = 2048, 4, 3
	f, random := must(New(Config{n, []uint64{p0}, guard, delta})), rand.New(rand.NewPCG(1, 2))
	summedKey, sum := make([]uint64, 2*n), make([]uint64, n)
	for range keys {
		key := randomKey(random, f)
		f.basis.Add(summedKey, key)
		for j, y := range output(must(f.Open(key, [16]byte{1})), 5) {
			sum[j] += y
		}
	}
	var errors [keys]int
	for j, y := range output(must(f.Open(summedKey, [16]byte{1})), 5) {
		e := (y + keys*delta*p0 - sum[j]) % (delta * p0)
		if e >= keys {
			t.Fatalf("coefficient %d is off by %d", j, e)
		}
		errors[e]++
	}
	// The whole part of a sum of three uniform fractions is 0, 1 or 2 in the ratio 1:4:1.
	if errors[0] < n/8 || errors[2] < n/8 || errors[1] < n/2 {
		t.Errorf("the errors 0, 1 and 2 occur %v times", errors)
	}
}

func TestBlocksComeInAnyOrderAndDiffer(t *testing.T) {
	f := must(New(Config{2048, []uint64{p0}, guard, 128}))
	key := randomKey(rand.New(rand.NewPCG(3, 4)), f)
	o, firsts := must(f.Open(key, [16]byte{})), map[uint64]bool{}
	for _, block := range []uint32{0, 1, 2, 2, 4, 1, 1<<32 - 1, 0} {
		got := output(o, block)
		if !slices.Equal(got, output(must(f.Open(key, [16]byte{})), block)) {
			t.Errorf("block %d depends on the blocks before it", block)
		}
		firsts[got[0]] = true
	}
	if firsts[output(must(f.Open(key, [16]byte{15: 1})), 0)[0]] = true; len(firsts) != 6 {
		t.Errorf("five blocks and another input gave %d outputs", len(firsts))
	}

	next := uint32(1)
	if allocations := testing.AllocsPerRun(10, func() { o.Block(next); next++ }); allocations != 0 {
		t.Errorf("a block makes %v allocations", allocations)
	}
	hi, lo := o.Block(0)
	row := hi[0]
	o.Close()
	o.Close()
	if again, _ := o.Block(0); again != nil || slices.Max(row) != 0 || slices.Max(lo) != 0 {
		t.Error("Close left a block to read")
	}
}

func TestRefusals(t *testing.T) {
	create := func(c Config) error { _, err := New(c); return err }
	open := func(f *PRF, key []uint64) error { _, err := f.Open(key, [16]byte{}); return err }
	f := must(New(Config{4096, []uint64{p0, p1, p2}, guard, 512}))
	for cause, err := range map[string]error{
		"106 bits of output are weak": create(Config{4096, []uint64{p0, p1, p2}, guard, 1024}),
		"65 bits of output are weak":  create(Config{2048, []uint64{p0, p1}, guard, 2}),
		"degree 1024 is weak":         create(Config{1024, []uint64{p0}, guard, 2}),
		"at least 256 times delta":    create(Config{2048, []uint64{p0}, guard, 65536}),
		"delta 0":                     create(Config{2048, []uint64{p0}, guard, 0}),
		"delta 100":                   create(Config{2048, []uint64{p0}, guard, 100}),
		"no primes":                   create(Config{2048, nil, guard, 2}),
		"not a prime":                 create(Config{2048, []uint64{p0 + 4096}, guard, 2}),
		"given twice":                 create(Config{4096, []uint64{p0, p0}, guard, 2}),
		"below every other prime":     create(Config{2048, []uint64{guard}, p0, 2}),
		"2147483647 must be 1 modulo": create(Config{2048, []uint64{1<<31 - 1}, guard, 2}),
		"65537 must be 1 modulo":      create(Config{2048, []uint64{p0}, 65537, 2}),
		"the key has 1 residues":      open(f, []uint64{1}),
		"the key has 0 residues":      open(new(PRF), nil),
	} {
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got error %v, want one that says %q", err, cause)
		}
	}
}
