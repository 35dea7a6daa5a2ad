package kernel

import (
	"bytes"
	"fmt"
	"math"
	"math/big"
	"math/bits"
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

// primeBelow returns the largest prime of this width that suits every degree.
func primeBelow(width int) Modulus {
	p := int64(1)<<width - 2*maxDegree + 1
	for !big.NewInt(p).ProbablyPrime(0) {
		p -= 2 * maxDegree
	}
	return Modulus(p)
}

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
		for trial := range 2000 {
			p, n := primeBelow(24+trial%27), random.IntN(70)
			if trial%100 == 0 {
				p = 7
			}
			m, a, b, c := uint64(p), residues(random, n, p), residues(random, n, p), residues(random, 1, p)[0]
			for name, op := range map[string]struct {
				row     func(dst []uint64)
				element func(a, b uint64) uint64
			}{
				"Add":       {func(x []uint64) { p.Add(x, x, b) }, func(a, b uint64) uint64 { return a + b }},
				"Sub":       {func(x []uint64) { p.Sub(x, x, b) }, func(a, b uint64) uint64 { return a + m - b }},
				"Scale":     {func(x []uint64) { p.Scale(x, b, c) }, func(_, b uint64) uint64 { return p.Mul(b, c) }},
				"MulAdd":    {func(x []uint64) { p.MulAdd(x, b, c) }, func(a, b uint64) uint64 { return a + p.Mul(b, c) }},
				"ScaleDiff": {func(x []uint64) { p.ScaleDiff(x, x, b, c) }, func(a, b uint64) uint64 { return p.Mul(a+m-b, c) }},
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

func TestRescaleAtEveryStep(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *rand.Rand) {
		for _, p := range []Modulus{primeBelow(24), primeBelow(25), primeBelow(32)} {
			for d := uint64(2); d <= 1<<16; d *= 2 {
				var x []uint64
				for step := range d {
					x = append(x, (step*uint64(p)+d-1)/d, ((step+1)*uint64(p)-1)/d)
				}
				got := make([]uint64, len(x))
				p.Rescale(got, x, d)
				for i := range x {
					if want := x[i] * d / uint64(p); got[i] != want {
						t.Fatalf("floor(%d*%d/%d) = %d, want %d", x[i], d, p, got[i], want)
					}
				}
			}
		}
	})
}

func TestAddDigits(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		for range 2000 {
			p, n := primeBelow(33+random.IntN(18)), 1+random.IntN(40)
			limit, shift := random.Int32N(math.MaxInt32)>>random.IntN(31), random.IntN(p.Width()-31)
			values, before := make([]int32, n), residues(random, n, p)
			for i := range values {
				values[i] = []int32{limit, -limit, random.Int32N(limit + 1), -random.Int32N(limit + 1)}[random.IntN(4)]
			}
			got := slices.Clone(before)
			if !p.AddDigits(got, values, shift, limit) {
				t.Fatalf("refused %v at limit %d", values, limit)
			}
			for i, v := range values {
				if want := uint64(int64(before[i])+int64(v)<<shift+int64(p)) % uint64(p); got[i] != want {
					t.Fatalf("%d + %d<<%d modulo %d = %d, want %d", before[i], v, shift, p, got[i], want)
				}
			}
			values[random.IntN(n)] = []int32{limit + 1, -limit - 1, math.MinInt32, math.MaxInt32}[random.IntN(4)]
			if p.AddDigits(got, values, shift, limit) {
				t.Fatalf("accepted %v at limit %d", values, limit)
			}
		}
	})
}

func TestPackBitByBit(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		for width := 1; width <= MaxWidth; width++ {
			for _, n := range []int{0, 1, 7, 8, 9, 16, 64, 65, 600 + random.IntN(16)} {
				row := residues(random, n, 1<<width)
				want := make([]byte, PackedSize(n, width))
				for bit := range n * width {
					want[bit/8] |= byte(row[bit/width]>>(bit%width)&1) << (bit % 8)
				}
				fence := bytes.Repeat([]byte{0xa5}, 2*vectorBytes)
				got := append(bytes.Repeat([]byte{0xff}, len(want)), fence...)
				if Pack(got, row, width); !bytes.Equal(got, append(want, fence...)) {
					t.Fatalf("packing %d fields of %d bits gives\n%x, want\n%x", n, width, got, want)
				}
				back := make([]uint64, n)
				for _, src := range [][]byte{want, got} {
					if clear(back); !Unpack(back, src, width, 1<<width) || !slices.Equal(back, row) {
						t.Fatalf("%d fields of %d bits do not unpack from %d bytes", n, width, len(src))
					}
				}
				if n > 0 && (Unpack(back, want, width, slices.Max(row)) || !Unpack(back, want, width, slices.Max(row)+1)) {
					t.Fatalf("%d fields of %d bits: the bound is not exact", n, width)
				}
				if n*width%8 != 0 {
					if want[len(want)-1] |= 0x80; Unpack(back, want, width, 1<<width) {
						t.Fatalf("%d fields of %d bits: accepted padding that is not zero", n, width)
					}
				}
			}
		}
	})
}

func TestSampleStopsAtTheFirstRejection(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		for width := 24; width <= MaxModulusBits; width++ {
			p := primeBelow(width)
			for stop := range 65 {
				want := residues(random, 64, p)
				var src []byte
				for i, word := range want {
					if i == stop {
						word = uint64(p)
					}
					word |= random.Uint64() << width
					for k := range p.WordSize() {
						src = append(src, byte(word>>(8*k)))
					}
				}
				got := make([]uint64, len(want))
				if n := p.Sample(got, src); n != stop || !slices.Equal(got[:n], want[:n]) {
					t.Fatalf("modulo %d: took %d words, want the first %d", p, n, stop)
				}
			}
		}
	})
}

func TestInverseProductAgainstLattigo(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	for _, width := range []int{24, 32, lazyBits, lazyBits + 1, 48, MaxModulusBits} {
		for n := minDegree; n <= maxDegree; n *= 2 {
			p := primeBelow(width)
			transform, err := NewTransform(n, p)
			if err != nil {
				t.Fatal(err)
			}
			// Constant rows make the unreduced sums as large as they get.
			rows := [][]uint64{residues(random, n, p), residues(random, n, p)}
			for _, c := range []uint64{0, 1, uint64(p) / 2, uint64(p) - 1, random.Uint64N(uint64(p))} {
				rows = append(rows, slices.Repeat([]uint64{c}, n))
			}
			for i, a := range rows {
				for _, b := range rows[i:] {
					var want []uint64
					for level := cpu.Portable; level <= cpu.Best(); level++ {
						got, restore := slices.Clone(a), cpu.Use(level)
						transform.InverseProduct(got, got, b)
						restore()
						if want == nil {
							want = got
						} else if !slices.Equal(got, want) {
							t.Fatalf("%v differs from the portable transform at degree %d modulo %d", level, n, p)
						}
					}
				}
			}
		}
	}
}

func TestTransformOrderAndRoot(t *testing.T) {
	const n, p, generator = 64, Modulus(257), 3
	transform, err := NewTransform(n, p)
	if err != nil {
		t.Fatal(err)
	}
	power := func(x uint64, e int) uint64 {
		return new(big.Int).Exp(big.NewInt(int64(x)), big.NewInt(int64(e)), big.NewInt(int64(p))).Uint64()
	}
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		a, b, y := residues(random, n, p), residues(random, n, p), make([]uint64, n)
		transform.InverseProduct(y, a, b)
		for i := range n {
			x, value := power(power(generator, int(p-1)/(2*n)), 2*int(bits.Reverse8(uint8(i))>>2)+1), uint64(0)
			for _, c := range slices.Backward(y) {
				value = (value*x + c) % uint64(p)
			}
			if want := p.Mul(a[i], b[i]); value != want {
				t.Fatalf("the product at point %d is %d, want %d", i, value, want)
			}
		}
	})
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
		packed, values := make([]byte, 8*n), make([]int32, n)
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
			{"ScaleDiff", func() { p.ScaleDiff(x, x, y, 12345) }},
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
