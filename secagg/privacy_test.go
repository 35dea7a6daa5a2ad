package secagg

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

// residuesOf returns the masked values in one block's first row.
func residuesOf(p *Params, upload []byte, block int) (row []int64) {
	_, masked := p.splitUpload(upload)
	for j := range p.grid().columns(block) {
		row = append(row, fieldAt(p.grid().row(masked, block, 0), j, p.width))
	}
	return row
}

// wantUnrelated fails the test unless a-b looks uniform modulo the first prime.
// Uniform rows of 2,048 residues fail with a probability below 2^-40.
func wantUnrelated(t *testing.T, what string, p *Params, a, b []int64) {
	t.Helper()
	prime, mean := int64(p.encoding[0].Prime), len(a)/8
	var eighths [8]int
	for j := range a {
		eighths[(a[j]-b[j]+prime)%prime*8/prime]++
	}
	if slices.Min(eighths[:]) < mean/2 || slices.Max(eighths[:]) > mean*3/2 {
		t.Errorf("%s are related: their differences fall in the eighths of the prime as %v", what, eighths)
	}
}

func TestNoMaskIsUsedTwice(t *testing.T) {
	b := blueprint{Config{Length: 4 * (2048 - checkColumns), Clients: 3}.withDefaults(), layout{11, 1, 1, 32}}
	f := federationOf(must(build(b)))
	p, zero := f.round.params, make([]int32, b.Length)
	retry := must(NewRound(p, f.round.Committee(), f.round.Context()))
	first := must(f.clients[0].Mask(nil, f.round, zero))
	n := must2(readUploadHeader(first)).nonce
	for what, other := range map[string][]byte{
		"two uploads of one input":         must(f.clients[0].Mask(nil, f.round, zero)),
		"two attempts with the same nonce": must(f.clients[0].mask(nil, retry, zero, n)),
		"two clients with the same nonce":  must(f.clients[1].mask(nil, f.round, zero, n)),
	} {
		wantUnrelated(t, what, p, residuesOf(p, first, 0), residuesOf(p, other, 0))
	}
	for i := range p.grid().blocks() {
		wantUnrelated(t, "a block and its input", p, residuesOf(p, first, i), make([]int64, p.degree()))
		for j := range i {
			wantUnrelated(t, "two blocks", p, residuesOf(p, first, i), residuesOf(p, first, j))
		}
	}
}

func must2[A, B any](_ A, value B, err error) B { return must(value, err) }

// For any T-1 seats and any key at all, there is an answer from one more seat
// that gives that key. So T-1 answers, with all the corrections, rule out no key.
func TestOneAnswerShortUnmasksNothing(t *testing.T) {
	withEachMask(t, Config{Length: 10, Clients: 3}, func(f *federation) {
		p, random := f.round.params, rand.New(rand.NewPCG(1, 2))
		s := f.serve(t, f.inputs(random))
		f.answer(t, s, upTo(5)...)
		corrections := s.total.loadCorrections()
		for missing := range 5 {
			for _, others := range [][2]int{{1, 2}, {1, 3}, {1, 4}, {2, 3}, {2, 4}, {3, 4}} {
				keyWith := func(guess []uint64) []uint64 {
					pads := make([][]uint64, 5)
					for _, step := range others {
						pads[(missing+step)%5] = s.answers[(missing+step)%5]
					}
					pads[missing] = guess
					key, _, err := p.sharing.Reconstruct(pads, corrections, nil)
					return must(key, err)
				}
				// The key is an affine function of the missing answer: solve for a key of our choice.
				guess, target := make([]uint64, p.basis.Size()), make([]uint64, p.basis.Size())
				atZero, atOne := keyWith(guess), keyWith(slices.Repeat([]uint64{1}, len(guess)))
				for i, prime := range p.basis.Primes {
					row, zero := p.basis.Row(target, i), p.basis.Row(atZero, i)
					for j := range row {
						row[j] = random.Uint64N(uint64(prime))
					}
					slope := (p.basis.Row(atOne, i)[0] + uint64(prime) - zero[0]) % uint64(prime)
					prime.Sub(p.basis.Row(guess, i), row, zero)
					prime.Scale(p.basis.Row(guess, i), p.basis.Row(guess, i), prime.Inverse(slope))
				}
				if !slices.Equal(keyWith(guess), target) {
					t.Fatalf("the answers %v seats after seat %d rule out a key", others, missing)
				}
				if err := s.total.unmask(nil, atZero, f.round.maskInput, 0, 1); !errors.Is(err, ErrCorrupt) {
					t.Fatalf("the answers %v seats after seat %d unmask the check columns alone", others, missing)
				}
			}
		}
	})
}

func TestTheSummedKeyUnmasksNoSingleUpload(t *testing.T) {
	withEachMask(t, Config{Length: 10, Clients: 3}, func(f *federation) {
		s, alone := must(NewServer(f.round)), must(NewServer(f.round))
		var upload []byte
		for _, c := range f.clients {
			upload = must(c.Mask(nil, f.round, make([]int32, 10)))
			must(0, s.Add(upload))
		}
		f.answer(t, s, upTo(5)...)
		must(0, alone.Add(upload))
		alone.answers = s.answers
		if _, _, err := alone.Sum(); !errors.Is(err, ErrCorrupt) {
			t.Errorf("got error %v, want ErrCorrupt", err)
		}
	})
}

func TestAValueBeyondTheLimitStaysSecret(t *testing.T) {
	f := newFederation(t, Config{Length: 5000, Clients: 3, Bits: 16})
	limit, messages := f.round.params.Limit(), map[string]bool{}
	for at, value := range map[int]int32{0: limit + 1, 4999: -limit - 1, 77: -1 << 31, 4000: 1<<31 - 1} {
		values, buffer := make([]int32, 5000), make([]byte, f.round.params.UploadSize())
		values[at] = value
		_, err := f.clients[0].Mask(buffer[:0], f.round, values)
		refused(t, err, "scale the values down")
		if messages[err.Error()] = true; len(messages) > 1 || slices.Max(buffer) != 0 {
			t.Errorf("the errors tell values apart, or the buffer was not wiped: %v", messages)
		}
	}
}

func TestNoVerbPrintsASecret(t *testing.T) {
	f := newFederation(t, Config{Length: 1, Clients: 3})
	f.answer(t, f.serve(t, [][]int32{{1}, {2}, {3}}), 0)
	c, d := f.clients[0], f.decryptors[0]
	shared := must(c.keys.pairSecret(pair{c.PublicKey(), d.PublicKey()}))
	var printed string
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
		printed += fmt.Sprintf(verb+verb, c, d)
	}
	for _, secret := range [][]byte{c.keys.private().Bytes(), d.keys.private().Bytes(), shared[:]} {
		for _, form := range []string{"%s", "%q", "%x", "%d"} {
			if strings.Contains(printed, strings.Trim(fmt.Sprintf(form, secret), `[]"`)) {
				t.Errorf("a secret is printed, as by %s", form)
			}
		}
	}
}

func TestDomainsArePrefixFree(t *testing.T) {
	domains := []string{labelDomain, maskDomain, pairDomain, padDomain, lockDomain}
	for i, a := range domains {
		for j, b := range domains {
			if i != j && strings.HasPrefix(a, b) {
				t.Errorf("%q starts with %q", a, b)
			}
		}
	}
}
