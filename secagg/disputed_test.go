package secagg

import (
	"errors"
	"math/rand/v2"
	"testing"
)

func TestACraftedAnswerLeavesASumDisputed(t *testing.T) {
	f := newFederation(t, Config{Length: 31, Clients: 3})
	inputs, prime := f.inputs(rand.New(rand.NewPCG(3, 4))), f.round.params.encoding[0].Prime
	s := f.serve(t, inputs)
	f.answer(t, s, 0, 1, 2, 3)
	share := s.answers[0]
	share[checkColumns] = (share[checkColumns] + 1) % prime
	for j, point := range publicRows(f.round)[0][:checkColumns] { // which hides that from the check columns
		share[j] = (share[j] + prime - point) % prime
	}
	if _, _, err := s.Sum(); !errors.Is(err, ErrCorrupt) || !s.Disputed() {
		t.Errorf("with one spare: %v, disputed %t", err, s.Disputed())
	}
	f.answer(t, s, 4)
	if wantSum(t, s, inputs, f.decryptors[0].PublicKey()); s.Disputed() {
		t.Error("with two spares it is still disputed")
	}
}

func TestABadUploadLeavesASumUndisputed(t *testing.T) {
	f := newFederation(t, Config{Length: 31, Clients: 3})
	s := must(NewServer(f.round))
	for i, input := range f.inputs(rand.New(rand.NewPCG(3, 4))) {
		upload := must(f.clients[i].Mask(nil, f.round, input))
		if i == 0 {
			clear(upload[uploadHeaderSize:])
		}
		must(0, s.Add(upload))
	}
	f.answer(t, s, 0, 1, 2, 3)
	if _, _, err := s.Sum(); !errors.Is(err, ErrCorrupt) || s.Disputed() {
		t.Errorf("%v, disputed %t", err, s.Disputed())
	}
}
