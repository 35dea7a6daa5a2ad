package secagg

import (
	"errors"
	"math/big"
	"math/rand/v2"
	"testing"
)

func TestShortVectorsUpToTheirLimit(t *testing.T) {
	for _, c := range []Config{{Length: 1}, {Length: 1, Packing: 2}, {Length: maxShort - checkColumns}, {Length: maxShort - checkColumns + 1}} {
		c.Clients = 3
		f := newFederation(t, c)
		if p := f.round.params; p.short() != (c.Length+checkColumns <= maxShort) || p.short() && p.UploadSize() > 200+12*c.Length {
			t.Errorf("%d values take %d bytes as %v", c.Length, p.UploadSize(), p)
		}
		f.wantExact(t, f.inputs(rand.New(rand.NewPCG(1, 2))), 1, 2, 3, 4)
	}
}

func TestAShortUploadIsTheValuesMinusTheKey(t *testing.T) {
	f := newFederation(t, Config{Length: 2000, Clients: 3, Decryptors: 1})
	p, values := f.round.params, extremes(f.round.params)
	key, prime := make([]uint64, p.degree()), big.NewInt(int64(p.encoding[0].Prime))
	must(0, f.clients[0].drawKey(key, nil, f.round, nonce{}))
	sent := residuesOf(p, must(f.clients[0].mask(nil, f.round, values, nonce{})), 0)
	for j, got := range sent {
		want := big.NewInt(-int64(key[j]))
		if j >= checkColumns {
			want.Add(want, big.NewInt(int64(values[j-checkColumns])))
		} else {
			point, power := big.NewInt(int64(publicRows(f.round)[0][j])), big.NewInt(1)
			for _, k := range key[checkColumns:] {
				power.Mul(power, point).Mod(power, prime)
				want.Sub(want, new(big.Int).Mul(power, big.NewInt(int64(k))))
			}
		}
		if want.Mod(want, prime).Int64() != got {
			t.Fatalf("column %d is %d, want %v", j, got, want)
		}
	}
	wantUnrelated(t, "two uploads of one input", p, sent, residuesOf(p, must(f.clients[0].Mask(nil, f.round, values)), 0))
}

func TestAFaultAnywhereInAShortAnswerIsCaught(t *testing.T) {
	f := newFederation(t, Config{Length: 31, Clients: 3, Packing: 2})
	s := f.serve(t, f.inputs(rand.New(rand.NewPCG(3, 4))))
	f.answer(t, s, 0, 1, 2, 4)
	for at, right := range s.answers[1] {
		s.answers[1][at] = (right + 1) % f.round.params.encoding[0].Prime
		if _, _, err := s.Sum(); !errors.Is(err, ErrCorrupt) {
			t.Errorf("residue %d: got error %v, want ErrCorrupt", at, err)
		}
		s.answers[1][at] = right
	}
}
