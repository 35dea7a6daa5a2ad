package kernel

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestPackBitByBit(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		for width := 0; width <= MaxWidth; width++ {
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
				if n > 0 && (Valid(want, n, width, slices.Max(row)) || !Valid(want, n, width, slices.Max(row)+1)) {
					t.Fatalf("%d fields of %d bits: the bound of Valid is not exact", n, width)
				}
				if n*width%8 != 0 {
					if want[len(want)-1] |= 0x80; Unpack(back, want, width, 1<<width) || Valid(want, n, width, 1<<width) {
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

func TestValidSeesEveryField(t *testing.T) {
	atEachLevel(t, func(t *testing.T, _ *rand.Rand) {
		for _, width := range []int{24, 27, 32, 49} {
			p, packed := uint64(primeBelow(width)), make([]byte, PackedSize(70, width))
			for at := range 70 {
				row := slices.Repeat([]uint64{p - 1}, 70)
				row[at] = p
				if Pack(packed, row, width); Valid(packed, 70, width, p) {
					t.Fatalf("missed field %d of %d bits", at, width)
				}
			}
		}
	})
}

func TestTotal(t *testing.T) {
	atEachLevel(t, func(t *testing.T, random *rand.Rand) {
		const size = 700
		for width := 0; width <= MaxModulusBits; width++ {
			m, bound := Modulus(1<<32), Modulus(1)<<width
			if width >= 24 {
				m, bound = primeBelow(width), primeBelow(width)
			}
			total, want := NewTotal(size, m), make([]uint64, size)
			for range 6 {
				at := random.IntN(20)
				row := residues(random, random.IntN(size-at), bound)
				packed := make([]byte, PackedSize(len(row), width))
				Pack(packed, row, width)
				total.Add(at, len(row), packed, width)
				for i, x := range row {
					want[at+i] = (want[at+i] + x) % uint64(m)
				}
			}
			got := make([]uint64, size)
			total.Load(got[:width], 0)
			if total.Load(got[width:], width); !slices.Equal(got, want) {
				t.Fatalf("fields of %d bits modulo %d sum to\n%v, want\n%v", width, m, got, want)
			}
		}
	})
}
