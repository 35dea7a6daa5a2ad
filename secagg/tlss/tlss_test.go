package tlss

import (
	"errors"
	"math/big"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

var primes = []uint64{1<<50 - 27, 1<<31 - 1, 65521}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// A dealing is what the server and the holders have of one secret, or of a sum of secrets.
type dealing struct {
	secret, corrections []uint64
	pads                [][]uint64
}

func randomVector(random *rand.Rand, s *Scheme, size int) []uint64 {
	v := make([]uint64, size)
	for i := range v {
		v[i] = random.Uint64N(uint64(s.basis.Primes[i*len(s.basis.Primes)/size]))
	}
	return v
}

func deal(random *rand.Rand, s *Scheme, draw bool) dealing {
	d, seeds := dealing{secret: randomVector(random, s, s.SecretSize())}, make([]Seed, s.holders)
	for m := range seeds {
		for i := range seeds[m] {
			seeds[m][i] = byte(random.Uint32())
		}
		d.pads = append(d.pads, make([]uint64, s.PadSize()))
		must(0, s.AddPad(d.pads[m], seeds[m]))
	}
	if draw {
		d.corrections = make([]uint64, (s.holders-s.threshold)*s.PadSize())
		must(0, s.Draw(d.corrections, d.secret, seeds))
	} else {
		d.corrections = make([]uint64, s.holders*s.PadSize())
		must(0, s.Share(d.corrections, d.secret, seeds))
	}
	return d
}

// add adds vectors of this size, laid end to end.
func add(dst, v []uint64, size int) {
	for i := range dst {
		dst[i] = (dst[i] + v[i]) % primes[i%size*len(primes)/size]
	}
}

func TestAnyThresholdOfHoldersGivesTheSum(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for holders := 1; holders <= 5; holders++ {
		for threshold := 1; threshold <= holders; threshold++ {
			for packing := 1; packing <= min(3, threshold); packing++ {
				for _, draw := range []bool{false, true} {
					s := must(New(Config{primes, 18, holders, threshold, packing}))
					sum, other := deal(random, s, draw), deal(random, s, draw)
					add(sum.secret, other.secret, s.SecretSize())
					add(sum.corrections, other.corrections, s.PadSize())
					for m := range holders {
						add(sum.pads[m], other.pads[m], s.PadSize())
					}
					for set := range uint(1) << holders {
						pads := make([][]uint64, holders)
						for m := range pads {
							pads[m] = [][]uint64{nil, sum.pads[m]}[set>>m&1]
						}
						got, wrong, err := s.Reconstruct(pads, sum.corrections, nil)
						if enough := bits.OnesCount(set) >= threshold; enough != (err == nil) || enough && !slices.Equal(got, sum.secret) || wrong != nil {
							t.Fatalf("holders %b of %d, threshold %d, packing %d, draw %t: wrong secret, or error %v", set, holders, threshold, packing, draw, err)
						}
					}
				}
			}
		}
	}
}

// The differences of order T of a polynomial of degree T-1 vanish, and those of
// order T-1 do not: a lower degree would let fewer holders reconstruct.
func TestSharesLieOnAPolynomialOfFullDegree(t *testing.T) {
	const holders, threshold, packing = 9, 5, 2
	random, p := rand.New(rand.NewPCG(3, 4)), new(big.Int).SetUint64(primes[0])
	s := must(New(Config{primes, packing, holders, threshold, packing}))
	for _, draw := range []bool{false, true} {
		d := deal(random, s, draw)
		corrections := append(make([]uint64, holders*s.PadSize()-len(d.corrections)), d.corrections...)
		values := []*big.Int{new(big.Int).SetUint64(d.secret[1]), new(big.Int).SetUint64(d.secret[0])}
		for m, pad := range d.pads {
			values = append(values, new(big.Int).SetUint64(pad[0]+corrections[m*s.PadSize()]))
		}
		for order := 1; order <= threshold; order++ {
			for i := range len(values) - order {
				if values[i].Sub(values[i+1], values[i]).Mod(values[i], p); (values[i].Sign() == 0) != (order == threshold) {
					t.Fatalf("draw %t: difference %d of order %d is %v", draw, i, order, values[i])
				}
			}
		}
	}
}

func TestShareUsesFreshRandomness(t *testing.T) {
	s := must(New(Config{Primes: primes[:1], Length: 1, Holders: 3, Threshold: 2}))
	a, b := make([]uint64, 3), make([]uint64, 3)
	must(0, s.Share(a, []uint64{7}, make([]Seed, 3)))
	must(0, s.Share(b, []uint64{7}, make([]Seed, 3)))
	if a[0] == b[0] || a[1] == b[1] || a[2] == b[2] {
		t.Errorf("two sharings of one secret give %v and %v", a, b)
	}
}

// spoil changes the first residue of some holders' pads, and others too if scattered.
func (d dealing) spoil(random *rand.Rand, count int, scattered bool) (holders []int) {
	holders = random.Perm(len(d.pads))[:count]
	for _, m := range holders {
		at := 0
		if scattered {
			at = random.IntN(len(d.pads[m]))
		}
		p := primes[at*len(primes)/len(d.pads[m])]
		d.pads[m][at] = (d.pads[m][at] + 1 + random.Uint64N(p-1)) % p
	}
	slices.Sort(holders)
	return holders
}

func TestTwoSpareSharesCorrectOne(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for trial, shape := range slices.Repeat([][3]int{{3, 1, 1}, {5, 3, 1}, {8, 3, 2}, {20, 11, 1}, {30, 19, 4}}, 6) {
		s := must(New(Config{primes, 4, shape[0], shape[1], shape[2]}))
		d, most := deal(random, s, trial%2 == 0), (shape[0]-shape[1])/2
		want := d.spoil(random, most-trial/20*random.IntN(most), trial%3 == 0)
		if got, wrong, err := s.Reconstruct(d.pads, d.corrections, nil); !slices.Equal(got, d.secret) || !slices.Equal(wrong, want) {
			t.Errorf("%v with holders %v wrong: blamed %v, with error %v", shape, want, wrong, err)
		}
		d = deal(random, s, trial%2 == 0)
		d.spoil(random, most+1, false)
		if _, _, err := s.Reconstruct(d.pads, d.corrections, nil); !errors.Is(err, ErrInconsistent) {
			t.Errorf("%v with %d holders wrong: got error %v", shape, most+1, err)
		}
	}
}

func TestPlausibleDecidesWhereTheCodeCannot(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 8))
	for _, c := range []struct {
		holders, threshold, wrong int
		found                     bool
	}{{4, 3, 1, true}, {5, 3, 2, true}, {40, 39, 1, true}, {3, 3, 1, false}, {5, 3, 3, false}, {20, 11, 5, false}} {
		s := must(New(Config{primes, 1, c.holders, c.threshold, 1}))
		d := deal(random, s, true)
		want := d.spoil(random, c.wrong, false)
		got, wrong, err := s.Reconstruct(d.pads, d.corrections, func(secret []uint64) bool { return slices.Equal(secret, d.secret) })
		if c.found && (!slices.Equal(got, d.secret) || !slices.Equal(wrong, want)) || !c.found && !errors.Is(err, ErrInconsistent) {
			t.Errorf("%+v: blamed %v of %v, with error %v", c, wrong, want, err)
		}
		if _, _, err := s.Reconstruct(d.pads, d.corrections, func([]uint64) bool { return true }); c.holders > c.threshold && !errors.Is(err, ErrInconsistent) {
			t.Errorf("%+v: chose among several plausible secrets, with error %v", c, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	create := func(c Config) error { _, err := New(c); return err }
	rebuild := func(s *Scheme, corrections []uint64, pads ...[]uint64) error {
		_, _, err := s.Reconstruct(pads, corrections, nil)
		return err
	}
	s, one, seeds := must(New(Config{[]uint64{7}, 1, 2, 1, 1})), []uint64{1}, make([]Seed, 2)
	for cause, err := range map[string]error{
		"no primes":               create(Config{nil, 1, 3, 2, 1}),
		"9 is not a prime":        create(Config{[]uint64{9}, 1, 3, 2, 1}),
		"below 2^50":              create(Config{[]uint64{1<<61 - 1}, 1, 3, 2, 1}),
		"given twice":             create(Config{[]uint64{7, 7}, 1, 3, 2, 1}),
		"too small for 8 points":  create(Config{[]uint64{7}, 2, 6, 4, 2}),
		"length 0":                create(Config{primes, 0, 3, 2, 1}),
		"threshold 0":             create(Config{primes, 1, 3, 0, 1}),
		"threshold 4":             create(Config{primes, 1, 3, 4, 1}),
		"of 256 holders":          create(Config{primes, 1, 256, 200, 1}),
		"packing 2 must divide":   create(Config{primes, 3, 3, 2, 2}),
		"packing 3 must divide":   create(Config{primes, 3, 3, 2, 3}),
		"packing -1 must divide":  create(Config{primes, 3, 3, 2, -1}),
		"got 1 seeds":             s.Share(make([]uint64, 2), one, seeds[:1]),
		"0 residues of secret":    s.Draw(one, nil, seeds),
		"got 0 seeds":             new(Scheme).Draw(nil, nil, nil),
		"the secret has a":        s.Share(make([]uint64, 2), []uint64{7}, seeds),
		"the sum has 0":           s.AddPad(nil, Seed{}),
		"1 pads":                  rebuild(s, one, one),
		"0 pads":                  rebuild(new(Scheme), nil),
		"pad of holder 0":         rebuild(s, one, []uint64{7}, nil),
		"pad of holder 1":         rebuild(s, one, nil, []uint64{1, 1}),
		"correction of holder 1":  rebuild(s, []uint64{1 << 63}, nil, one),
		"0 holders answered, and": rebuild(s, one, nil, nil),
	} {
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got error %v, want one that says %q", err, cause)
		}
	}
}
