package secagg

import (
	"math"
	"sort"
	"testing"
)

// published is the lattice estimator's figure for each ring at its bound, without the hint.
var published = map[int]float64{2048: 144, 4096: 134, 8192: 130}

// primalCost returns log2 of the gates in the primal uSVP attack on a key of n dimensions modulo
// 2^logQ, under the geometric series assumption, with sieving as MATZOV's 2022 report prices it.
// noise(d) is the mean log2 of the deviation in the best d samples, of which there are so many.
func primalCost(n, samples, logQ float64, noise func(d float64) float64) float64 {
	const slope, offset = 0.29613500308205365, 20.387885985467914
	least := math.Inf(1)
	for d := 1.02 * n; d <= min(samples, 3*n); d += n / 50 {
		volume := (1-n/d)*logQ - noise(d)
		blockSize := func(step int) float64 { return 50 + float64(step)/16 }
		beta := blockSize(sort.Search(1<<16, func(step int) bool {
			beta := blockSize(step)
			logDelta := math.Log2(beta/(2*math.Pi*math.E)*math.Pow(math.Pi*beta, 1/beta)) / (2 * (beta - 1))
			return math.Log2(beta)/2 <= (2*beta-d)*logDelta+volume
		}))
		free := beta * math.Log(4.0/3) / math.Log(beta/(2*math.Pi*math.E))
		least = min(least, math.Log2(max(1, d-beta))-2*math.Log2(1-math.Exp2(-slope))+slope*(beta-free)+offset)
	}
	return least
}

// unhinted is primalCost for a ring at its bound, as the published figures take it.
func unhinted(degree int) float64 {
	noise := func(float64) float64 { return math.Log2(256 / math.Sqrt(12)) }
	return primalCost(float64(degree), math.Inf(1), float64(outputBits[degree]+8), noise)
}

// hinted returns the security of p against a server that knows the sum of two clients' noise: the
// published figure, less half a bit for its rounding, less what the hint takes off primalCost.
func hinted(p *Params) float64 {
	n, columns := float64(p.degree()), float64(p.Length)/float64(p.slots*p.digits)*float64(p.degree())/float64(p.degree()-checkColumns)+checkColumns
	// Each noise has so many values, and their sum leaves k of them in 2k/values^2 of the columns.
	values := float64(p.guard()) / math.Exp2(float64(deltaBits(p.Clients)))
	exact := 2 * columns / values / values
	if exact >= n {
		return 0
	}
	var count, total []float64 // of the columns up to each k, and of their log deviations
	for k, c, sum := 2.0, 0.0, 0.0; c < 3*n; {
		step := math.Ceil(k / 256)
		c += k * step * exact
		sum += k * step * exact * math.Log2((k*k-1)/12) / 2
		count, total, k = append(count, c), append(total, sum), k+step
	}
	noise := func(d float64) float64 {
		i := sort.SearchFloat64s(count, d)
		if i == 0 {
			return total[0] / count[0]
		}
		return (total[i] - (count[i]-d)*(total[i]-total[i-1])/(count[i]-count[i-1])) / d
	}
	logQ := float64(p.slots*p.width) + math.Log2(float64(p.guard()))
	return published[p.degree()] - 0.5 - unhinted(p.degree()) + primalCost(n-exact, columns-exact, logQ, noise)
}

func TestTheEstimateIsNearThePublishedOnes(t *testing.T) {
	for degree, want := range published {
		got := unhinted(degree)
		t.Logf("degree %d: %.1f bits", degree, got)
		if math.Abs(got-want) > 2 {
			t.Errorf("degree %d: %.1f bits, and the lattice estimator gives %.0f", degree, got, want)
		}
	}
}

// Each layout is taken at the greatest length that CheckHint allows it, which is its weakest.
func TestRoomForTheHintKeeps128Bits(t *testing.T) {
	least := map[int]float64{2048: 999, 4096: 999, 8192: 999}
	for _, clients := range []int{2, 100, 1000, 4095, 16383, 65535} {
		for logDegree := minLogDegree; logDegree <= maxLogDegree; logDegree++ {
			for _, spare := range []int{0, 1, 2, 3, 5, 8, 12, 20, 50, 100, 170} {
				output := outputBits[1<<logDegree] - spare - deltaBits(clients)
				slots := max(1, ceilDiv(output, maxWidth))
				b := blueprint{Config{Clients: clients, Bits: 18, MinSurvivors: 2}.withDefaults(), layout{logDegree, slots, 1, output / slots}}
				if b.width < minWidth {
					continue
				}
				b.Length = sort.Search(maxLength, func(i int) bool { b.Length = i + 1; return !b.leavesRoom() })
				if b.Length == 0 {
					continue
				}
				p := must(build(b))
				got := hinted(p)
				if least[p.degree()] = min(least[p.degree()], got); got < 128 || p.CheckHint() != nil {
					t.Errorf("%d values in %v have %.1f bits, and the error %v", p.Length, p, got, p.CheckHint())
				}
			}
		}
	}
	for degree, bits := range least {
		t.Logf("degree %d: at least %.1f bits", degree, bits)
		if bits > 131 {
			t.Errorf("degree %d never has less than %.1f bits: the room is wasteful", degree, bits)
		}
	}
}

func TestPlansLeaveRoomForTheHint(t *testing.T) {
	// These are the layouts of a planner that looks only at the ring's bound.
	for c, weak := range map[Config]layout{
		{Length: 5e8, Clients: 500}:                {12, 3, 1, 32},
		{Length: 1 << 35, Clients: 100, Bits: 16}:  {12, 2, 3, 49},
		{Length: 1 << 40, Clients: 100}:            {12, 3, 1, 32},
		{Length: 1 << 30, Clients: 8000, Bits: 24}: {13, 4, 2, 49},
	} {
		before := must(ParseRound(must(NewRound(must(build(blueprint{c.withDefaults(), weak})), committeeOf(someDecryptors()[:5]), [32]byte{})).Bytes())).Params()
		refused(t, before.CheckHint(), "less than 128-bit security")
		if got := hinted(before); got >= 128 {
			t.Errorf("%+v has %.1f bits without room, so it shows nothing", c, got)
		}
		residues := must(PlanResidues(Config{Length: c.Length / weak.digits, Clients: c.Clients}, weak.width))
		for _, p := range []*Params{must(Plan(c)), residues} {
			if got := hinted(p); got < 128 || p.CheckHint() != nil {
				t.Errorf("%+v is planned as %v, with %.1f bits and the error %v", c, p, got, p.CheckHint())
			}
		}
	}
	refused(t, new(Params).CheckHint(), "nil or zero value")
}

func TestTheHintSparesSmallModels(t *testing.T) {
	for clients := 3; clients <= 100; clients++ {
		p := must(Plan(Config{Length: 817872, Clients: clients}))
		if want := (layout{12, 3, 1, 32}); clients > 31 && p.layout != want || p.degree() > 4096 || hinted(p) < 139 {
			t.Errorf("%d clients: %v, with %.1f bits", clients, p, hinted(p))
		}
	}
}

func TestNoPlanWhereTheNoiseRunsOut(t *testing.T) {
	c := Config{Length: 1 << 40, Clients: 4096}
	for slots := 1; slots <= 6; slots++ {
		if p := must(build(blueprint{c.withDefaults(), layout{maxLogDegree, slots, 1, 32}})); hinted(p) >= 128 {
			t.Errorf("%v has %.1f bits", p, hinted(p))
		}
	}
	_, err := Plan(c)
	refused(t, err, "use a smaller cohort")
	_, err = PlanResidues(c, 32)
	refused(t, err, "use a smaller cohort")
}
