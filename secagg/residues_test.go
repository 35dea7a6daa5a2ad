package secagg

import (
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"
)

// someResidues returns a vector for p, rich in extreme residues.
func someResidues(random *rand.Rand, p *Params) []int64 {
	residues := make([]int64, p.Length)
	for j := range residues {
		m := int64(p.Modulus(j))
		residues[j] = [...]int64{m - 1, 1 - m, m / 2, 0, random.Int64N(m), -random.Int64N(m)}[random.IntN(6)]
	}
	return residues
}

func TestResiduesAgainstBigIntegers(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	shapes := []*Params{
		must(build(blueprint{Config{Length: 2*4088 + 1, Clients: 3}.withDefaults(), layout{12, 2, 1, 48}})),
		must(build(blueprint{Config{Length: 1003, Clients: 3}.withDefaults(), layout{13, 5, 1, 40}})),
	}
	for width := minWidth; width <= maxWidth; width++ {
		shapes = append(shapes, must(PlanResidues(Config{Length: []int{1, 77, 2041, 4500}[width%4], Clients: 3}, width)))
	}
	for _, p := range shapes {
		f := federationOf(p)
		s, totals := must(NewServer(f.round)), make([]big.Int, p.Length)
		for _, c := range f.clients {
			residues := someResidues(random, p)
			for j, x := range residues {
				totals[j].Add(&totals[j], big.NewInt(x))
			}
			if err := s.Add(must(c.MaskResidues(nil, f.round, residues))); err != nil {
				t.Fatal(err)
			}
		}
		f.answer(t, s, 0, 2, 4)
		sum, wrong, err := s.SumResidues()
		if err != nil || len(wrong) > 0 || len(sum) != p.Length {
			t.Fatalf("%v: got %d sums, %d wrong answers and error %v", p, len(sum), len(wrong), err)
		}
		for j, got := range sum {
			m := int64(p.Modulus(j))
			want := totals[j].Mod(&totals[j], big.NewInt(m)).Int64()
			if want > m/2 {
				want -= m
			}
			if got != want {
				t.Fatalf("%v: residue %d sums to %d, want %d", p, j, got, want)
			}
		}
	}
}

func TestPlanResidues(t *testing.T) {
	for width := minWidth; width <= maxWidth; width++ {
		for _, c := range []Config{{Length: 10, Clients: 3}, {Length: 138000, Clients: 100}, {Length: 5000, Clients: maxClients}} {
			p := must(PlanResidues(c, width))
			prime := new(big.Int).SetUint64(p.Modulus(c.Length - 1))
			if p.Width() != width || prime.BitLen() != width || !prime.ProbablyPrime(0) || p.digits != 1 || p.Bits != min(width, 32) || p.short() != (c.Length == 10) {
				t.Errorf("%+v at width %d is planned as %v, with the prime %v", c, width, p, prime)
			}
			if p.Modulus(-1) != 0 || p.Modulus(c.Length) != 0 {
				t.Errorf("%v has a modulus for a residue that is not there", p)
			}
		}
	}
	c := Config{Length: 817872, Clients: 100}
	if got, want := must(PlanResidues(c, 32)), must(Plan(c)); got.blueprint != want.blueprint {
		t.Errorf("planned %v, where Plan takes %v", got, want)
	}
}

func TestResiduesRefused(t *testing.T) {
	c := Config{Length: 20, Clients: 3}
	for _, width := range []int{0, 25, 51} {
		_, err := PlanResidues(c, width)
		refused(t, err, "use 26 to 50")
	}
	_, err := PlanResidues(Config{Length: 20, Clients: 3, Bits: 8}, 40)
	refused(t, err, "Bits is 8")
	_, err = PlanResidues(Config{Length: 20, Clients: 1}, 40)
	refused(t, err, "cohort of 1")

	f := federationOf(must(PlanResidues(c, 40)))
	client, m := f.clients[0], int64(f.round.params.Modulus(0))
	for _, bad := range []int64{m, -m, math.MinInt64} {
		buffer := make([]byte, f.round.params.UploadSize())
		_, err = client.MaskResidues(buffer[:0], f.round, append(make([]int64, 19), bad))
		refused(t, err, "not below its modulus")
		if slices.Max(buffer) != 0 {
			t.Error("a failed upload is left in the buffer")
		}
	}
	_, err = client.MaskResidues(nil, f.round, make([]int64, 21))
	refused(t, err, "got 21 values")
	_, err = client.MaskResidues(nil, nil, nil)
	refused(t, err, "NewRound")
	_, _, err = new(Server).SumResidues()
	refused(t, err, "NewServer")

	packed := newFederation(t, Config{Length: 20, Clients: 3, Bits: 8}).round
	_, err = client.MaskResidues(nil, packed, make([]int64, 20))
	refused(t, err, "PlanResidues")
	_, _, err = must(NewServer(packed)).SumResidues()
	refused(t, err, "PlanResidues")
}
