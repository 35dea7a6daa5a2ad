package secagg

import (
	"fmt"
	"math"
	"os"
	"regexp"
	"strings"
	"testing"
)

func TestPlanRefuses(t *testing.T) {
	for cause, c := range map[string]Config{
		"length 0":                     {Clients: 3},
		"length -1":                    {Length: -1, Clients: 3},
		"length 1099511627777":         {Length: 1<<40 + 1, Clients: 3},
		"cohort of 0":                  {Length: 1},
		"cohort of 2 clients cannot":   {Length: 1, Clients: 2},
		"cohort of 65536":              {Length: 1, Clients: 65536},
		"3 bits":                       {Length: 1, Clients: 3, Bits: 3},
		"33 bits":                      {Length: 1, Clients: 3, Bits: 33},
		"use at least 5 bits":          {Length: 1, Clients: 8, Bits: 4},
		"use at least 17 bits":         {Length: 1, Clients: 65535, Bits: 16},
		"committee of -1":              {Length: 1, Clients: 3, Decryptors: -1},
		"committee of 256":             {Length: 1, Clients: 3, Decryptors: 256},
		"threshold 2 must be a major":  {Length: 1, Clients: 3, Decryptors: 4, Threshold: 2},
		"threshold 6 must be a major":  {Length: 1, Clients: 3, Threshold: 6},
		"minimum of 1 survivors":       {Length: 1, Clients: 3, MinSurvivors: 1},
		"packing 3 is not":             {Length: 1, Clients: 3, Decryptors: 20, Packing: 3},
		"packing 64 is not":            {Length: 1, Clients: 3, Decryptors: 255, Packing: 64},
		"packing -1 is not":            {Length: 1, Clients: 3, Packing: -1},
		"threshold of at least 6":      {Length: 1, Clients: 3, Packing: 4},
		"at least 14, and this one is": {Length: 1, Clients: 3, Decryptors: 20, Threshold: 13, Packing: 4},
	} {
		_, err := Plan(c)
		refused(t, err, cause)
	}
}

func TestDefaults(t *testing.T) {
	want := Config{Length: 7, Clients: 9, Bits: 32, Decryptors: 5, Threshold: 3, Packing: 1, MinSurvivors: 3}
	if got := must(Plan(Config{Length: 7, Clients: 9})).Config(); got != want || got.CollusionThreshold() != 3 {
		t.Errorf("got %+v with privacy %d, want %+v", got, got.CollusionThreshold(), want)
	}
	packed := must(Plan(Config{Length: 7, Clients: 9, Decryptors: 20, Packing: 4})).Config()
	if packed.Threshold != 14 || packed.CollusionThreshold() != 11 {
		t.Errorf("20 decryptors at packing 4: threshold %d and privacy %d, want 14 and a majority", packed.Threshold, packed.CollusionThreshold())
	}
}

// outputBits is the table of docs/spec/protocol.md.
var outputBits = map[int]int{2048: 50, 4096: 105, 8192: 214}

func TestEveryWidthHasASafePlan(t *testing.T) {
	for bits := minBits; bits <= maxBits; bits++ {
		for i, clients := range []int{2, 7, 127, 128, 32767, 32768, 65535} {
			if clients >= 1<<(bits-1) {
				continue
			}
			longest := maxLength
			if clients >= 1<<10 {
				longest = 1 << 30 // see TestNoPlanWhereTheNoiseRunsOut
			}
			p := must(Plan(Config{Length: []int{1, 1e6, longest}[(i+bits)%3], Clients: clients, Bits: bits, MinSurvivors: 2}))
			must(0, p.CheckHint())
			s := newModuli(p)
			if !p.short() && s.pr.BitLen() > outputBits[p.degree()] || s.delta.Int64() <= int64(clients) || int64(p.guard()) < 256*s.delta.Int64() {
				t.Errorf("%+v is weak", p.blueprint)
			}
			// The limit wastes no more than the gap below the primes, and the rounding of its division.
			if full, sum := int64(1)<<(bits-1), int64(p.Limit())*int64(clients); sum >= full || sum+int64(clients) < full-full/50 {
				t.Errorf("%+v has the limit %d", p.blueprint, p.Limit())
			}
		}
	}
}

// Chernoff's bound, on the bytes that the sampler discards in a block.
func TestBlocksStayWithinTheirStride(t *testing.T) {
	for logDegree := minLogDegree; logDegree <= maxLogDegree; logDegree++ {
		for slots := 1; slots <= maxSlots; slots++ {
			for width := minWidth; width <= maxWidth; width++ {
				p, err := build(blueprint{Config{Length: 1, Clients: 2, Bits: 4, MinSurvivors: 2}.withDefaults(), layout{logDegree, slots, 1, width}})
				if strong := slots*width+2 <= outputBits[1<<logDegree]; strong != (err == nil) {
					t.Fatalf("%d primes of %d bits at degree 2^%d: got error %v", slots, width, logDegree, err)
				} else if !strong {
					continue
				}
				least, n := 0.0, float64(p.degree())
				for tilt := 0.1; tilt < 0.8; tilt += 0.05 {
					exponent := 0.0
					for _, prime := range p.basis.Primes {
						miss, size := 1-math.Ldexp(float64(prime), -prime.Width()), float64(prime.WordSize())
						exponent += n*math.Log((1-miss)/max(0, 1-miss*math.Exp(tilt*size))) - tilt*size*n/32
					}
					least = min(least, exponent/math.Ln2)
				}
				if least > -128 {
					t.Errorf("%v overruns with a probability of up to 2^%.0f", p, least)
				}
			}
		}
	}
}

func TestTraffic(t *testing.T) {
	const length = 817872
	for bits, most := range map[int]float64{32: 1.13, 24: 0.86} {
		p := must(Plan(Config{Length: length, Clients: 100, Bits: bits}))
		request := encodeRequest(must(NewRound(p, committeeOf(someDecryptors()[:5]), [32]byte{})), make([]survivor, 100))
		if ratio, traffic := float64(p.UploadSize())/(4*length), len(request)+p.AnswerSize(); ratio > most || traffic > 75000 {
			t.Errorf("%d bits: an upload is %.3f times float32, and a decryptor's traffic is %d bytes", bits, ratio, traffic)
		}
	}
}

func TestALargerRingMustPay(t *testing.T) {
	for c, want := range map[Config]int{
		{Length: 817872, Clients: 1000}: 4096, {Length: 1e8, Clients: 100}: 4096, {Length: 1e8, Clients: 1000}: 8192,
	} {
		if p := must(Plan(c)); p.degree() != want {
			t.Errorf("%+v is planned as %v, want degree %d", c, p, want)
		}
	}
}

func TestDocumentedPlans(t *testing.T) {
	page := strings.ReplaceAll(string(must(os.ReadFile("../docs/spec/protocol.md"))), ",", "")
	rows := regexp.MustCompile(`(\| \d+ ){9}\|`).FindAllString(page, -1)
	if len(rows) == 0 {
		t.Fatal("found no table of plans")
	}
	for _, row := range rows {
		var c Config
		must(fmt.Sscanf(row, "| %d | %d | %d |", &c.Length, &c.Clients, &c.Bits))
		p := must(Plan(c))
		if want := fmt.Sprintf("| %d | %d | %d | %d | %d | %d | %d | %d | %d |",
			c.Length, c.Clients, c.Bits, p.degree(), p.slots, p.digits, p.width, p.UploadSize(), p.AnswerSize()); row != want {
			t.Errorf("the page says %s, want %s", row, want)
		}
	}
}
