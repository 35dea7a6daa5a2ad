package kernel

import (
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/cpu"
)

// atEachLevel runs test on the portable twins, and on each set of routines that this machine has.
func atEachLevel(t *testing.T, test func(t *testing.T, random *rand.Rand)) {
	for level := cpu.Portable; level <= cpu.Best(); level++ {
		t.Run(level.String(), func(t *testing.T) {
			defer cpu.Use(level)()
			test(t, rand.New(rand.NewPCG(1, 2)))
		})
	}
}

var primes = func() (all [MaxModulusBits + 1]Modulus) {
	for width := 24; width < len(all); width++ {
		p := int64(1)<<width - 2*maxDegree + 1
		for !big.NewInt(p).ProbablyPrime(0) {
			p -= 2 * maxDegree
		}
		all[width] = Modulus(p)
	}
	return all
}()

// primeBelow returns the largest prime of this width that suits every degree.
func primeBelow(width int) Modulus { return primes[width] }

// residues mixes uniform residues with the ones at the edges of each bound.
func residues(random *rand.Rand, n int, p Modulus) []uint64 {
	m := uint64(p)
	row := make([]uint64, n)
	for i := range row {
		row[i] = []uint64{0, 1 % m, m / 2, (m/2 + 1) % m, m - 1, random.Uint64N(m), random.Uint64N(m), random.Uint64N(m)}[random.IntN(8)]
	}
	return row
}

func TestRowsAgainstDivision(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		for trial := range 540 {
			p, n := primeBelow(24+trial%27), random.IntN(70)
			if trial%100 == 0 {
				p = 7
			}
			m, a, b, c := uint64(p), residues(random, n, p), residues(random, n, p), residues(random, 1, p)[0]
			for name, op := range map[string]struct {
				row     func(dst []uint64)
				element func(a, b uint64) uint64
			}{
				"Add":    {func(x []uint64) { p.Add(x, x, b) }, func(a, b uint64) uint64 { return a + b }},
				"Sub":    {func(x []uint64) { p.Sub(x, x, b) }, func(a, b uint64) uint64 { return a + m - b }},
				"Scale":  {func(x []uint64) { p.Scale(x, b, c) }, func(_, b uint64) uint64 { return p.Mul(b, c) }},
				"Negate": {p.Negate, func(a, _ uint64) uint64 { return m - a }},
				"MulAdd": {func(x []uint64) { p.MulAdd(x, b, c) }, func(a, b uint64) uint64 { return a + p.Mul(b, c) }},
			} {
				got := append(slices.Clone(a), math.MaxUint64)
				op.row(got[:n])
				for i := range n {
					if want := op.element(a[i], b[i]) % m; got[i] != want {
						t.Fatalf("%s(%d, %d) with c=%d modulo %d gives %d, want %d", name, a[i], b[i], c, p, got[i], want)
					}
				}
				if got[n] != math.MaxUint64 {
					t.Fatalf("%s wrote past a row of %d", name, n)
				}
			}
		}
	})
}

func TestHorner(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for trial := range 500 {
		p := primeBelow(24 + trial%27)
		row, points, before := residues(random, random.IntN(30), p), [8]uint64(residues(random, 8, p)), residues(random, 8, p)
		got := [8]uint64(before)
		p.Horner(&got, &points, row)
		for j, x := range points {
			want, power := before[j], x
			for _, c := range row {
				want, power = (want+p.Mul(c, power))%uint64(p), p.Mul(power, x)
			}
			if got[j] != want {
				t.Fatalf("%d plus %v at %d modulo %d is %d, want %d", before[j], row, x, p, got[j], want)
			}
		}
	}
}

// avo hands out the upper sixteen registers when it runs short, and a machine
// with AVX-512 would run such a routine without complaint.
func TestAVX2RoutinesNeedNoAVX512(t *testing.T) {
	source, err := os.ReadFile("vector_amd64.s")
	if err != nil {
		t.Fatal(err)
	}
	forbidden, checked := regexp.MustCompile(`\b([XY](1[6-9]|[23]\d)|[ZK]\d+|AVX512\w+)\b`), 0
	for routine := range strings.SplitSeq(string(source), "// func ") {
		if name, _, _ := strings.Cut(routine, "("); strings.HasSuffix(name, "AVX2") {
			checked++
			if found := forbidden.FindString(routine); found != "" {
				t.Errorf("%s uses %s", name, found)
			}
		}
	}
	if checked == 0 {
		t.Error("found no AVX2 routine")
	}
}

func BenchmarkRow(b *testing.B) {
	const n = 4096
	for _, width := range []int{32, 48} {
		p, random := primeBelow(width), rand.New(rand.NewPCG(5, 6))
		x, y, z := residues(random, n, p), residues(random, n, p), make([]uint64, n)
		packed, values, small := make([]byte, 8*n), make([]int32, n), residues(random, n, primeBelow(24))
		transform, err := NewTransform(n, p)
		if err != nil {
			b.Fatal(err)
		}
		for _, op := range []struct {
			name string
			run  func()
		}{
			{"InverseProduct", func() { transform.InverseProduct(x, x, y) }},
			{"Sub", func() { p.Sub(x, x, y) }},
			{"MulAdd", func() { p.MulAdd(x, y, 12345) }},
			{"InverseProductDiff", func() { transform.InverseProductDiff(x, x, y, small, 12345) }},
			{"AddDigits", func() { p.AddDigits(x, values, 0, 1) }},
			{"Pack", func() { Pack(packed, y, width) }},
			{"Unpack", func() { Unpack(z, packed, width, uint64(p)) }},
		} {
			for level := cpu.Portable; level <= cpu.Best(); level++ {
				b.Run(fmt.Sprintf("%s/%d-bit/%v", op.name, width, level), func(b *testing.B) {
					defer cpu.Use(level)()
					for b.Loop() {
						op.run()
					}
				})
			}
		}
	}
}
