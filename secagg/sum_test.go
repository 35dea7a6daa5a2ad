package secagg

import (
	"errors"
	"math/bits"
	"math/rand/v2"
	"runtime"
	"slices"
	"sync"
	"testing"
)

func TestSumsAreExactAtEveryWidth(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for width := minBits; width <= maxBits; width++ {
		for _, length := range []int{1 + width%3, 1 + random.IntN(1<<(11+random.IntN(6)))} {
			most := min(maxClients, 1<<(width-1)-1, 2<<random.IntN(16))
			c := Config{Length: length, Bits: width, Clients: 2 + random.IntN(most-1), Decryptors: 1 + random.IntN(4), MinSurvivors: 2}
			c.Threshold = c.Decryptors - random.IntN((c.Decryptors+1)/2)
			f := newFederation(t, c)
			f.clients = f.clients[:min(c.Clients, 2+random.IntN(3))]
			f.wantExact(t, f.inputs(random), random.Perm(c.Decryptors)[:c.Threshold]...)
		}
	}
}

func (f *federation) wantExact(t *testing.T, inputs [][]int32, seats ...int) {
	t.Helper()
	s := f.serve(t, inputs)
	f.answer(t, s, seats...)
	wantSum(t, s, inputs)
}

func TestLengthsAroundABlock(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for _, shape := range []layout{{11, 1, 1, 27}, {12, 2, 3, 49}} {
		b := blueprint{Config{Length: 1, Clients: 2, Bits: 16, Decryptors: 1, MinSurvivors: 2}.withDefaults(), shape}
		block := b.grid().valuesPerBlock()
		for _, b.Length = range []int{1, 2, 5, 6, 7, block - 1, block, block + 1, 2 * block} {
			f := federationOf(must(build(b)))
			f.wantExact(t, f.inputs(random), 0)
		}
	}
}

// extremes returns values at the limit: all positive in the first column, all
// negative in the second, and mixed in the rest.
func extremes(p *Params) []int32 {
	values, random := make([]int32, p.Length), rand.New(rand.NewPCG(5, 6))
	columns := p.grid().columns(0) - checkColumns
	for j := range values {
		values[j] = p.limit * [...]int32{1, -1, 1 - 2*random.Int32N(2)}[min(j%columns, 2)]
	}
	return values
}

// A cohort of 3 or 7 is the largest for its Delta.
func TestAFullCohortAtTheExtremes(t *testing.T) {
	for width := minBits; width <= maxBits; width++ {
		withEachMask(t, Config{Length: 500, Bits: width, Clients: []int{7, 3}[width%2], Decryptors: 1}, func(f *federation) {
			f.wantExact(t, slices.Repeat([][]int32{extremes(f.round.params)}, len(f.clients)), 0)
		})
	}
}

// One client stands in for all, since key agreement would take too long. Every
// rounding error then points the same way, which is the worst case.
func TestTheLargestCohortDoesNotOverflow(t *testing.T) {
	for _, width := range []int{17, 32} {
		withEachMask(t, Config{Length: 24, Clients: maxClients, Bits: width, Decryptors: 1}, func(f *federation) {
			p, s := f.round.params, must(NewServer(f.round))
			values, key := extremes(p), make([]uint64, p.sharing.SecretSize())
			upload := must(f.clients[0].mask(nil, f.round, values, nonce{}))
			for range maxClients {
				s.total.add(upload)
			}
			must(0, f.clients[0].drawKey(key, nil, f.round, nonce{}))
			for i, prime := range p.basis.Primes {
				prime.Scale(p.basis.Row(key, i), p.basis.Row(key, i), maxClients)
			}
			s.answers[0] = key
			wantSum(t, s, slices.Repeat([][]int32{values}, maxClients))
		})
	}
}

func TestEverySetOfAnswers(t *testing.T) {
	for _, c := range []Config{{Decryptors: 1}, {Decryptors: 2}, {Decryptors: 4}, {Decryptors: 5}, {Decryptors: 5, Packing: 2}} {
		c.Length, c.Clients = 10, 3
		withEachMask(t, c, func(f *federation) {
			inputs := f.inputs(rand.New(rand.NewPCG(7, 8)))
			s := f.serve(t, inputs)
			f.answer(t, s, upTo(c.Decryptors)...)
			all := slices.Clone(s.answers)
			for set := range uint(1) << c.Decryptors {
				for seat := range all {
					s.answers[seat] = [][]uint64{nil, all[seat]}[set>>seat&1]
				}
				if bits.OnesCount(set) >= f.round.params.Threshold {
					wantSum(t, s, inputs)
				} else if _, _, err := s.Sum(); !errors.Is(err, ErrTooFewAnswers) {
					t.Fatalf("%+v with the answers %b: got error %v", c, set, err)
				}
			}
		})
	}
}

func TestPackingInALargeCommittee(t *testing.T) {
	c := Config{Length: 2100, Clients: 3, Decryptors: 12}
	plain := must(Plan(c))
	c.Packing = 4
	f := newFederation(t, c)
	f.wantExact(t, f.inputs(rand.New(rand.NewPCG(1, 1))), upTo(12)[2:]...)
	if p := f.round.params; 3*p.AnswerSize() > plain.AnswerSize() || 4*p.UploadSize() > plain.UploadSize() {
		t.Errorf("packing gives uploads of %d and answers of %d bytes, against %d and %d",
			p.UploadSize(), p.AnswerSize(), plain.UploadSize(), plain.AnswerSize())
	}
}

func TestBlocksAcrossCores(t *testing.T) {
	f := newFederation(t, Config{Length: 200000, Clients: 2, MinSurvivors: 2, Decryptors: 1})
	inputs := f.inputs(rand.New(rand.NewPCG(9, 10)))
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	alone := must(f.clients[0].mask(nil, f.round, inputs[0], nonce{}))
	runtime.GOMAXPROCS(3)
	if !slices.Equal(alone, must(f.clients[0].mask(nil, f.round, inputs[0], nonce{}))) {
		t.Error("an upload depends on the number of cores")
	}
	f.wantExact(t, inputs, 0)
}

func TestConcurrentUse(t *testing.T) {
	f := newFederation(t, Config{Length: 100, Clients: 20})
	inputs, s := f.inputs(rand.New(rand.NewPCG(11, 12))), must(NewServer(f.round))
	var group sync.WaitGroup
	for i, c := range f.clients {
		group.Go(func() { must(0, s.Add(must(c.Mask(nil, f.round, inputs[i])))) })
	}
	group.Wait()
	for seat := range f.decryptors {
		group.Go(func() { f.answer(t, s, seat) })
	}
	group.Wait()
	wantSum(t, s, inputs)
}

func TestMaskAppends(t *testing.T) {
	withEachMask(t, Config{Length: 9, Clients: 3}, func(f *federation) {
		want := must(f.clients[0].mask([]byte("kept"), f.round, make([]int32, 9), nonce{}))
		dirty := append([]byte("kept"), slices.Repeat([]byte{0xff}, len(want)+100)...)
		got := must(f.clients[0].mask(dirty[:4], f.round, make([]int32, 9), nonce{}))
		if string(got[:4]) != "kept" || !slices.Equal(got, want) || len(got) != 4+f.round.params.UploadSize() || slices.Min(dirty[len(got):]) != 0xff {
			t.Error("Mask did not append exactly one upload")
		}
	})
}
