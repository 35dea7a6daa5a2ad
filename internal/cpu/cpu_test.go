package cpu

import "testing"

func TestUseNeverExceedsTheProcessor(t *testing.T) {
	before := Active()
	for l := Portable; l <= AVX512+1; l++ {
		restore := Use(l)
		if got, want := Active(), min(l, Best()); got != want {
			t.Errorf("Use(%d) activated %v, want %v", l, got, want)
		}
		restore()
		if Active() != before {
			t.Fatalf("restore left %v, want %v", Active(), before)
		}
	}
}

func TestNames(t *testing.T) {
	for name, want := range map[string]Level{"portable": Portable, " AVX2\r": AVX2, "avx512-ifma": Best(), "": Best()} {
		if got := named(name); got != want {
			t.Errorf("NFSA_KERNEL=%q gives %v, want %v", name, got, want)
		}
	}
}
