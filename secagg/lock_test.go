package secagg

import (
	"bytes"
	"encoding/json"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
)

// lockedAnswers closes the round, and returns each seat's locked answer.
func (f *federation) lockedAnswers(s *Server) (answers [][]byte) {
	request := must(ParseRequest(must(s.Request())))
	for _, d := range f.decryptors {
		answers = append(answers, must(d.AnswerLocked(request)))
	}
	return answers
}

// holding returns a server with the sum of s, and these answers. It leaves out any that is nil or refused.
func holding(s *Server, answers [][]byte) *Server {
	twin := must(NewServer(s.round))
	twin.total, twin.request, twin.digest = s.total, s.request, s.digest
	for seat, answer := range answers {
		_ = twin.AddAnswer(s.round.committee[seat], answer)
	}
	return twin
}

func TestAnyThresholdOfLockedAnswersOpens(t *testing.T) {
	for _, c := range []Config{{Decryptors: 1}, {Decryptors: 3, Threshold: 3}, {Threshold: 4}, {Decryptors: 7, Threshold: 5, Packing: 2}} {
		c.Length, c.Clients = 10, 3
		withEachMask(t, c, func(f *federation) {
			inputs, p := f.inputs(rand.New(rand.NewPCG(1, 2))), f.round.params
			s := f.serve(t, inputs)
			answers := f.lockedAnswers(s)
			if !slices.EqualFunc(answers, f.lockedAnswers(s), bytes.Equal) || len(answers[0]) != p.LockedAnswerSize() {
				t.Fatal("the same request got other bytes, or not as many as stated")
			}
			for present := range 1 << p.Decryptors {
				some, count := make([][]byte, p.Decryptors), 0
				for seat := range some {
					if present>>seat&1 == 1 {
						some[seat], count = answers[seat], count+1
					}
				}
				if twin := holding(s, some); count >= p.Threshold {
					wantSum(t, twin, inputs)
				} else if _, _, err := twin.Sum(); !errors.Is(err, ErrTooFewAnswers) {
					t.Fatalf("%d answers gave %v", count, err)
				}
			}
		})
	}
}

func TestOneSpareAnswerMendsAnyFaultInALockedOne(t *testing.T) {
	f := newFederation(t, Config{Length: 10, Clients: 3, Threshold: 4})
	inputs := f.inputs(rand.New(rand.NewPCG(3, 4)))
	s := f.serve(t, inputs)
	answers, request := f.lockedAnswers(s), must(ParseRequest(must(s.Request())))
	pads := answerHeaderSize + lockRowSize
	sealed := pads + 5*lockRowSize
	for seat, d := range f.decryptors {
		faults := map[string][]byte{}
		for what, places := range map[string][]int{
			"one pad": {pads + (seat+1)%5*lockRowSize}, "its own pad": {pads + seat*lockRowSize}, "the ciphertext": {sealed}, "the tag": {len(answers[seat]) - 1},
			"everything": {answerHeaderSize, pads, pads + lockRowSize, pads + 2*lockRowSize, pads + 3*lockRowSize, pads + 4*lockRowSize, sealed},
		} {
			faults[what] = slices.Clone(answers[seat])
			for _, at := range places {
				faults[what][at] ^= 1
			}
		}
		// A wrong share, under a lock that opens.
		share := must(d.Answer(request))[answerHeaderSize:]
		share[0] ^= 1
		faults["the share"] = lockOf(secretOf(holding(s, answers), seat)).Seal(slices.Clone(answers[seat][:sealed]), lockNonce(0), share, nil)

		for what, fault := range faults {
			t.Log("seat", seat, "gets wrong", what)
			spoilt := slices.Clone(answers)
			spoilt[seat] = fault
			wantSum(t, holding(s, spoilt), inputs, d.PublicKey())
			spoilt[(seat+2)%5] = nil
			if _, _, err := holding(s, spoilt).Sum(); !errors.Is(err, ErrCorrupt) {
				t.Errorf("with no spare answer, got error %v", err)
			}
		}
	}
}

func secretOf(s *Server, seat int) []uint64 {
	var pads [][]uint64
	for _, locked := range s.locked {
		pads = append(pads, lockRow(locked.pads, seat))
	}
	secret, _, err := s.round.params.locks.Reconstruct(pads, s.locked[seat].corrections, nil)
	return must(secret, err)
}

// twoRequests returns servers for three clients and for the first two of the same uploads.
func twoRequests(f *federation) (all, fewer *Server, inputs [][]int32) {
	all, fewer, inputs = must(NewServer(f.round)), must(NewServer(f.round)), f.inputs(rand.New(rand.NewPCG(5, 6)))
	for i, c := range f.clients {
		upload := must(c.Mask(nil, f.round, inputs[i]))
		if must(0, all.Add(upload)); i < 2 {
			must(0, fewer.Add(upload))
		}
	}
	return all, fewer, inputs
}

// askAfresh has a seat answer s as if it had answered nothing before.
func (f *federation) askAfresh(s *Server, seat int, answer func(*Decryptor, *Request) ([]byte, error)) {
	twin := must(newDecryptor([32]byte(f.decryptors[seat].keys.private().Bytes())))
	must(0, s.AddAnswer(twin.PublicKey(), must(answer(twin, must(ParseRequest(must(s.Request())))))))
}

// Seat 4 is shown fewer survivors than the others. Its plain answer, held against their sum, gives
// its share of the missing client's key. Its locked one opens with no pads that the server has.
func TestAnAnswerToAnotherRequestStaysShut(t *testing.T) {
	f := newFederation(t, Config{Length: 10, Clients: 3, MinSurvivors: 2, Threshold: 4})
	p := f.round.params
	all, fewer, _ := twoRequests(f)
	f.askAfresh(all, 4, (*Decryptor).Answer) // which the other four answers determine
	f.askAfresh(fewer, 4, (*Decryptor).Answer)
	missing, pad := f.clients[2], slices.Clone(fewer.answers[4])
	seed := must(missing.keys.seed(pair{missing.PublicKey(), f.round.committee[4]}, f.round.label, all.nonces[missing.PublicKey()]))
	if must(0, p.sharing.AddPad(pad, seed)); !slices.Equal(pad, all.answers[4]) {
		t.Fatal("plain answers to two requests should differ by one client's pad")
	}

	all, fewer, _ = twoRequests(f)
	for seat := range 4 {
		f.askAfresh(all, seat, (*Decryptor).AnswerLocked)
	}
	for _, seat := range []int{0, 1, 4} { // two are corrupt
		f.askAfresh(fewer, seat, (*Decryptor).AnswerLocked)
	}
	if _, _, err := p.open(slices.Concat(fewer.locked[:2], all.locked[2:4], fewer.locked[4:]), 4, 0); err == nil {
		t.Error("the lock opened with pads for another request")
	}
}

func TestWithstandsIsExact(t *testing.T) {
	for _, c := range []Config{{Decryptors: 3, Threshold: 2}, {Threshold: 3}, {Threshold: 4}, {Decryptors: 6, Threshold: 4}, {Decryptors: 7, Threshold: 5}} {
		c.Length, c.Clients, c.MinSurvivors = 10, 3, 2
		f := newFederation(t, c)
		for _, corrupt := range []int{c.Withstands(), c.Withstands() + 1} {
			// The first request gets just the honest answers that it needs, and the second all others.
			all, fewer, inputs := twoRequests(f)
			for seat := range f.decryptors {
				if seat < c.Threshold {
					f.askAfresh(all, seat, (*Decryptor).AnswerLocked)
				}
				if seat < corrupt || seat >= c.Threshold {
					f.askAfresh(fewer, seat, (*Decryptor).AnswerLocked)
				}
			}
			wantSum(t, all, inputs)
			if _, _, err := fewer.Sum(); (err == nil) != (corrupt > c.Withstands()) {
				t.Errorf("%+v with %d corrupt: the second sum gave error %v", c, corrupt, err)
			}
		}
	}
}

// python/tests/protocol computes the same file from the specification.
func TestKnownLockedAnswers(t *testing.T) {
	const path = "testdata/locks.json"
	var f federation
	for m := range 5 {
		f.decryptors = append(f.decryptors, must(newDecryptor(fixed("lock", m))))
	}
	p := must(build(blueprint{Config{Length: 4, Clients: 3, MinSurvivors: 2, Threshold: 4, Packing: 2}.withDefaults(), layout{noRing, 1, 1, 32}}))
	r := must(newRound(p, committeeOf(f.decryptors), fixed("context"), fixed("salt")))
	nonces := map[PublicKey]nonce{}
	for i := range 2 {
		nonces[must(newClient(fixed("client", i))).PublicKey()] = nonce{byte(i)}
	}
	request := encodeRequest(r, sortSurvivors(nonces))
	var committee []object
	for _, d := range f.decryptors {
		committee = append(committee, object{"private_key", hexOf(d.keys.private().Bytes()), "locked_answer", hexOf(must(d.AnswerLocked(must(ParseRequest(request)))))})
	}
	all := object{"version", version, "request", hexOf(request), "committee", committee}
	if *update {
		must(0, os.WriteFile(path, readable(all), 0o644))
	}
	var want bytes.Buffer
	if must(0, json.Compact(&want, must(os.ReadFile(path)))); !bytes.Equal(must(all.MarshalJSON()), want.Bytes()) {
		t.Errorf("the locked answers differ from %s", path)
	}
}

func FuzzLockedAnswer(f *testing.F) {
	parties := newFederation(f, Config{Length: 3, Clients: 3, Threshold: 4})
	inputs := parties.inputs(rand.New(rand.NewPCG(7, 8)))
	s := parties.serve(f, inputs)
	answers := parties.lockedAnswers(s)
	fuzzEdits(f, answers[4], func(t *testing.T, answer []byte) {
		got, _, err := holding(s, append(answers[:4:4], answer)).Sum()
		if want, _, _ := holding(s, answers).Sum(); err != nil || !slices.Equal(got, want) {
			t.Errorf("one edited answer of five gave %v and error %v", got, err)
		}
	})
}
