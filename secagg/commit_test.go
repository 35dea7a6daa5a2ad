package secagg

import (
	"errors"
	"math/big"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/pedersen"
)

func (f *federation) partsOf(values []int32) []Part {
	p := f.round.params
	return []Part{{values[:3], p.limit, p.Bits}, {values[3:], p.limit, p.Bits}}
}

func (f *federation) committedUpload(client int, values []int32) []byte {
	c := f.clients[client]
	upload := must(c.Mask(nil, f.round, values))
	return must(c.Commit(upload, f.round, must(StampOf(upload)), f.partsOf(values)))
}

// committedSum returns a closed round of uploads with two commitments each, and each seat's answer.
func (f *federation) committedSum(inputs [][]int32) (s *Server, answers [][]byte) {
	s = must(NewCommittedServer(f.round, 2))
	for i, values := range inputs {
		must(0, s.Add(f.committedUpload(i, values)))
	}
	request := must(ParseRequest(must(s.Request())))
	for _, d := range f.decryptors {
		answers = append(answers, must(d.AnswerCommitted(request, 2)))
	}
	return s, answers
}

// given gives s these answers in place of any before, and returns the sum's parts and their blindings.
func (f *federation) given(s *Server, answers [][]byte) (sums []Part, blindings []byte, err error) {
	clear(s.locked)
	for seat, answer := range answers {
		if answer != nil {
			must(0, s.AddAnswer(s.round.committee[seat], answer))
		}
	}
	sum, _, err := s.Sum()
	if err != nil {
		return nil, nil, err
	}
	blindings, err = s.Blindings(f.partsOf(sum))
	return f.partsOf(sum), blindings, err
}

func TestOnlyTheTrueSumOpensTheCommitments(t *testing.T) {
	for _, c := range []Config{{Decryptors: 1}, {Threshold: 4}, {Decryptors: 7, Threshold: 5, Packing: 2, Bits: 16}} {
		c.Length, c.Clients = 20, 3
		f := newFederation(t, c)
		s, answers := f.committedSum(f.inputs(rand.New(rand.NewPCG(1, 2))))
		for absent := range min(len(answers), 2) { // with the first seat away, the corrections count
			sums, blindings, err := f.given(s, slices.Concat(make([][]byte, absent), answers[absent:]))
			if err := errors.Join(err, CheckSum(sums, s.Commitments(), blindings)); err != nil {
				t.Fatal(err)
			}
			if err := CheckSum(sums, s.Commitments()[1:], blindings); !errors.Is(err, ErrNotOpened) {
				t.Errorf("without a survivor: %v", err)
			}
			sums[1].Values[5] ^= 1
			if err := CheckSum(sums, s.Commitments(), blindings); !errors.Is(err, ErrNotOpened) {
				t.Errorf("with another value: %v", err)
			}
			if sums[1].Values = nil; CheckSum(sums, s.Commitments(), blindings) != nil {
				t.Error("a part without values is checked")
			}
		}
	}
}

func TestBlindingIsOnePolynomialModuloTheOrder(t *testing.T) {
	order, _ := new(big.Int).SetString("7237005577332262213973186563042994240857116359379907606001950938285454250989", 10)
	number := func(s pedersen.Scalar) *big.Int {
		encoded := s.Bytes()
		slices.Reverse(encoded[:])
		return new(big.Int).SetBytes(encoded[:])
	}
	f := newFederation(t, Config{Length: 4, Clients: 3, Threshold: 3})
	c, n := f.clients[0], newNonce()
	blindings, corrections, err := c.drawBlindings(f.round, n, 1)
	values := []*big.Int{number(must(blindings, err)[0])} // at 0, 1, 2 and so on, as the decryptors find them
	for seat, d := range f.decryptors {
		pad := make(scalars, 1)
		must(0, d.keys.addBlindingPads(pad, pair{c.keys.public, d.keys.public}, f.round.label, n))
		if values = append(values, number(pad[0])); seat >= 3 {
			values[seat+1].Add(values[seat+1], number(corrections[seat-3]))
		}
	}
	for degree := range 3 { // the third differences of a quadratic vanish, and no earlier ones
		for i := range values[1:] {
			values[i].Sub(values[i+1], values[i]).Mod(values[i], order)
		}
		values = values[:len(values)-1]
		if zero := !slices.ContainsFunc(values, func(x *big.Int) bool { return x.Sign() != 0 }); zero != (degree == 2) {
			t.Fatalf("the differences of order %d are %v", degree+1, values)
		}
	}
	if again, _, _ := c.drawBlindings(f.round, newNonce(), 2); again[0] == blindings[0] || again[0] == again[1] {
		t.Error("two commitments have one blinding")
	}
}

func TestOneSpareAnswerMendsAWrongShareOfABlinding(t *testing.T) {
	f := newFederation(t, Config{Length: 20, Clients: 3, Threshold: 4})
	s, answers := f.committedSum(f.inputs(rand.New(rand.NewPCG(3, 4))))
	for seat := range answers {
		_, _, _ = f.given(s, answers)
		text, _, _ := f.round.params.open(s.locked, seat, 2)
		pads := make([][]uint64, len(answers))
		for holder, locked := range s.locked {
			pads[holder] = lockRow(locked.pads, seat)
		}
		secret, _, _ := f.round.params.locks.Reconstruct(pads, s.locked[seat].corrections, nil)
		text[len(text)-pedersen.ScalarSize] ^= 1
		faulty := slices.Clone(answers)
		faulty[seat] = lockOf(secret).Seal(slices.Clone(answers[seat][:len(answers[seat])-len(text)-lockOverhead]), lockNonce(2), text, nil)

		sums, blindings, err := f.given(s, faulty)
		if err := errors.Join(err, CheckSum(sums, s.Commitments(), blindings)); err != nil {
			t.Errorf("seat %d: %v", seat, err)
		}
		faulty[(seat+1)%len(faulty)] = nil
		if sums, blindings, err = f.given(s, faulty); err != nil || CheckSum(sums, s.Commitments(), blindings) == nil {
			t.Errorf("without a spare, the fault in seat %d does no harm: %v", seat, err)
		}
	}
}

func TestSharesOfBlindingsAreLocked(t *testing.T) {
	f := newFederation(t, Config{Length: 20, Clients: 3, Threshold: 4})
	s, answers := f.committedSum(f.inputs(rand.New(rand.NewPCG(5, 6))))
	for present, want := range map[int]int{3: 0, 4: 4} {
		_, _, _ = f.given(s, answers[:present])
		if seats, _ := s.blindingShares(); len(seats) != want {
			t.Errorf("%d answers give away %d shares", present, len(seats))
		}
	}
}

func TestBadCommitmentsCostOnlyTheirSender(t *testing.T) {
	f := newFederation(t, Config{Length: 20, Clients: 3})
	s, upload := must(NewCommittedServer(f.round, 2)), f.committedUpload(0, make([]int32, 20))
	plain := f.round.params.UploadSize()
	with := func(at int, b byte) []byte {
		return slices.Concat(upload[:at], slices.Repeat([]byte{b}, 32), upload[at+32:])
	}
	refused(t, s.Add(upload[:plain]), "truncated")
	refused(t, s.Add(with(plain, 0)), "commitment") // a point of order 4
	refused(t, s.Add(with(len(upload)-32, 0xff)), "out of range")
	refused(t, must(NewServer(f.round)).Add(upload), "oversized")
	if err := s.Add(upload); err != nil || len(s.Commitments()) != 1 {
		t.Errorf("the good upload: %v", err)
	}
	_, err := f.clients[1].Commit(nil, f.round, must(StampOf(upload)), f.partsOf(make([]int32, 20)))
	refused(t, err, "another client")
	_, err = NewCommittedServer(f.round, MaxParts+1)
	refused(t, err, "between 1 and")
}
