package secagg

import (
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/internal/kernel"
)

// withField returns a copy of message in which one field, of the row that starts at an offset, is v.
func withField(message []byte, at, index, width int, v uint64) []byte {
	message = slices.Clone(message)
	for bit := range width {
		i := 8*at + index*width + bit
		message[i/8] = message[i/8]&^(1<<(i%8)) | byte(v>>bit&1)<<(i%8)
	}
	return message
}

func TestARefusedUploadLeavesTheSumUntouched(t *testing.T) {
	b := blueprint{Config{Length: 2*(4096-checkColumns) + 5, Clients: 3, Bits: 26}.withDefaults(), layout{12, 2, 1, 27}}
	f := federationOf(must(build(b)))
	p, g := f.round.params, b.grid()
	inputs, s := f.inputs(rand.New(rand.NewPCG(1, 2))), must(NewServer(f.round))
	var uploads [][]byte
	for i, c := range f.clients {
		uploads = append(uploads, must(c.Mask(nil, f.round, inputs[i])))
	}
	must(0, s.Add(uploads[0]))

	good := uploads[1]
	_, masked := p.splitUpload(good)
	rowAt := func(block, slot int) int { return len(good) - len(g.row(masked, block, slot)) }
	guardAt := rowAt(0, 0) - kernel.PackedSize(g.degree, 24)
	for _, c := range []struct {
		cause  string
		upload []byte
	}{
		{"truncated", nil},
		{"truncated", good[:uploadHeaderSize-1]},
		{"truncated", good[:len(good)-1]},
		{"oversized", append(slices.Clone(good), 0)},
		{"format version 0", changed(good, 0, 0)},
		{"expected upload, got round", f.round.Bytes()},
		{"another round", must(f.clients[1].Mask(nil, must(NewRound(p, f.round.committee, f.round.context)), inputs[1]))},
		{"repeated", uploads[0]},
		{"repeated", must(f.clients[0].Mask(nil, f.round, inputs[1]))},
		{"out of range", withField(good, uploadHeaderSize, 0, g.width, p.encoding[0].Prime)},
		{"out of range", withField(good, guardAt, g.degree-1, 24, p.guard())},
		{"out of range", withField(good, rowAt(0, 0), 1000, g.width, 1<<g.width-1)},
		{"out of range", withField(good, rowAt(1, 1), g.columns(1)-1, g.width, p.encoding[1].Prime)},
		{"out of range", changed(good, rowAt(1, 1)-1, good[rowAt(1, 1)-1]|0x80)},
		{"out of range", changed(good, len(good)-1, good[len(good)-1]|0x80)},
	} {
		refused(t, s.Add(c.upload), c.cause)
	}

	must(0, s.Add(good))
	if _, err := s.Request(); !errors.Is(err, ErrTooFewSurvivors) {
		t.Errorf("two survivors of three: got error %v", err)
	}
	must(0, s.Add(uploads[2]))
	clear(uploads[2])
	extra := must(someClients()[3].Mask(nil, f.round, inputs[0]))
	refused(t, s.Add(extra), "one more than the cohort")
	f.answer(t, s, 2, 3, 4)
	if err := s.Add(extra); !errors.Is(err, ErrClosed) {
		t.Errorf("a late upload: got error %v", err)
	}
	wantSum(t, s, inputs)

	want := []PublicKey{must(Sender(uploads[0])), must(Sender(good)), f.clients[2].PublicKey()}
	slices.SortFunc(want, compareKeys)
	if !slices.Equal(s.Survivors(), want) || !slices.Equal(must(ParseRequest(must(s.Request()))).Survivors(), want) {
		t.Error("the survivors are not the clients whose uploads were added")
	}
}

func TestARefusedAnswerChangesNothing(t *testing.T) {
	withEachMask(t, Config{Length: 3, Clients: 3}, func(f *federation) {
		inputs := f.inputs(rand.New(rand.NewPCG(3, 4)))
		s, from := f.serve(t, inputs), f.decryptors[0].PublicKey()
		good := must(f.decryptors[0].Answer(must(ParseRequest(must(s.Request())))))
		refused(t, must(NewServer(f.round)).AddAnswer(from, changed(good, prefixSize, make([]byte, 32)...)), "not to this round's request")
		refused(t, s.AddAnswer(f.clients[0].PublicKey(), good), "not in the committee")
		refused(t, s.AddAnswer(f.decryptors[1].PublicKey(), good), "made by the one in seat 0")
		refused(t, s.AddAnswer(from, nil), "truncated")
		refused(t, s.AddAnswer(from, good[:len(good)-1]), "truncated")
		refused(t, s.AddAnswer(from, append(slices.Clone(good), 0)), "oversized")
		refused(t, s.AddAnswer(from, changed(good, prefixSize, ^good[prefixSize])), "not to this round's request")
		refused(t, s.AddAnswer(from, changed(good, len(good)-5, 255, 255, 255, 255, 255)), "out of range")
		f.answer(t, s, 0, 1, 2)
		refused(t, s.AddAnswer(from, changed(good, len(good)-3, 0, 0, 0)), "repeated")
		wantSum(t, s, inputs)
	})
}

// answerWrongly is answer, with one residue off by one.
func (f *federation) answerWrongly(s *Server, random *rand.Rand, seat int) {
	p, d := f.round.params, f.decryptors[seat]
	answer, pad := must(d.Answer(must(ParseRequest(must(s.Request()))))), make([]uint64, p.basis.Size())
	p.basis.Unpack(pad, answer[answerHeaderSize:])
	at := random.IntN(len(pad))
	pad[at] = (pad[at] + 1) % uint64(p.basis.Primes[at/p.basis.Length])
	p.basis.Pack(answer[answerHeaderSize:], pad)
	must(0, s.AddAnswer(d.PublicKey(), answer))
}

func TestWrongAnswers(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for _, c := range []struct {
		decryptors, packing, right, wrong int
		corrected                         bool
	}{
		{1, 1, 0, 1, false},
		{5, 1, 4, 1, true},
		{5, 1, 3, 1, true},
		{5, 1, 3, 2, true},
		{5, 1, 2, 1, false},
		{5, 1, 2, 3, false},
		{7, 2, 5, 2, true},
		{7, 2, 4, 1, false},
		{12, 1, 10, 2, true},
		{12, 1, 6, 6, false},
	} {
		withEachMask(t, Config{Length: 20, Clients: 3, Decryptors: c.decryptors, Packing: c.packing}, func(f *federation) {
			inputs, seats := f.inputs(random), random.Perm(c.decryptors)
			s := f.serve(t, inputs)
			f.answer(t, s, seats[c.wrong:][:c.right]...)
			var blamed []PublicKey
			for _, seat := range slices.Sorted(slices.Values(seats[:c.wrong])) {
				f.answerWrongly(s, random, seat)
				blamed = append(blamed, f.decryptors[seat].PublicKey())
			}
			if c.corrected {
				wantSum(t, s, inputs, blamed...)
			} else if sum, _, err := s.Sum(); !errors.Is(err, ErrCorrupt) || sum != nil {
				t.Errorf("%+v: got error %v, want ErrCorrupt and no sum", c, err)
			}
		})
	}
}

func TestALaterAnswerMendsTheSum(t *testing.T) {
	f, random := newFederation(t, Config{Length: 20, Clients: 3}), rand.New(rand.NewPCG(7, 8))
	inputs := f.inputs(random)
	s := f.serve(t, inputs)
	f.answer(t, s, 0, 4)
	f.answerWrongly(s, random, 2)
	if _, _, err := s.Sum(); !errors.Is(err, ErrCorrupt) {
		t.Fatalf("got error %v, want ErrCorrupt", err)
	}
	f.answer(t, s, 3)
	wantSum(t, s, inputs, f.decryptors[2].PublicKey())
}

func TestAnUploadUnderTheWrongKeyFailsTheRound(t *testing.T) {
	withEachMask(t, Config{Length: 20, Clients: 4}, func(f *federation) {
		last := must(f.clients[3].Mask(nil, f.round, make([]int32, 20)))
		f.clients = f.clients[:3]
		s := f.serve(t, f.inputs(rand.New(rand.NewPCG(9, 10))))
		must(0, s.Add(changed(last, uploadHeaderSize-1, ^last[uploadHeaderSize-1])))
		f.answer(t, s, upTo(5)...)
		if _, _, err := s.Sum(); !errors.Is(err, ErrCorrupt) {
			t.Errorf("got error %v, want ErrCorrupt", err)
		}
	})
}
