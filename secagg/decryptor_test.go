package secagg

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
)

// someSurvivors returns the first n clients, as a request lists them.
func someSurvivors(n int) []survivor {
	nonces := map[PublicKey]nonce{}
	for _, c := range someClients()[:n] {
		nonces[c.PublicKey()] = nonce{}
	}
	return sortSurvivors(nonces)
}

// loneDecryptor returns a new decryptor, and a function that starts rounds for it.
func loneDecryptor() (*Decryptor, func() *Round) {
	d, p := must(NewDecryptor()), must(Plan(Config{Length: 1, Clients: 10, Decryptors: 1}))
	committee := []PublicKey{d.PublicKey()}
	return d, func() *Round { return must(NewRound(p, committee, [32]byte{})) }
}

func ask(d *Decryptor, r *Round, survivors []survivor) ([]byte, error) {
	q, err := ParseRequest(encodeRequest(r, survivors))
	if err != nil {
		return nil, err
	}
	return d.Answer(q)
}

func TestBadSurvivorSetsCostNoLabel(t *testing.T) {
	d, newRound := loneDecryptor()
	r, three := newRound(), someSurvivors(3)
	for _, c := range []struct {
		cause     string
		survivors []survivor
	}{
		{"too few survivors: 0", nil},
		{"too few survivors: 2", three[:2]},
		{"more than the cohort", someSurvivors(11)},
		{"twice", []survivor{three[0], three[1], three[1]}},
		{"twice", []survivor{three[0], three[1], {three[1].key, nonce{1}}}},
		{"twice", []survivor{three[0], three[1], three[0]}},
		{"out of order", []survivor{three[0], three[2], three[1]}},
	} {
		_, err := ask(d, r, c.survivors)
		refused(t, err, c.cause)
	}
	_, err := ask(someDecryptors()[0], r, three)
	refused(t, err, "not in the committee")
	must(ask(d, r, three))
}

func TestOneSurvivorSetForEachLabel(t *testing.T) {
	d, newRound := loneDecryptor()
	r := newRound()
	first := must(ask(d, r, someSurvivors(4)))
	var restored Decryptor
	must(0, restored.UnmarshalBinary(must(d.MarshalBinary())))
	otherNonce := someSurvivors(4)
	otherNonce[3].nonce[0]++
	for _, d := range []*Decryptor{d, &restored} {
		for _, other := range [][]survivor{someSurvivors(3), someSurvivors(5), otherNonce} {
			_, err := ask(d, r, other)
			refused(t, err, "already answered another survivor set")
		}
		if !slices.Equal(must(ask(d, r, someSurvivors(4))), first) {
			t.Error("the same request got another answer")
		}
		must(ask(d, newRound(), someSurvivors(3)))
	}
}

func TestRacingRequestsGetOneAnswer(t *testing.T) {
	d, newRound := loneDecryptor()
	r := newRound()
	var group sync.WaitGroup
	var answers atomic.Int32
	for n := 3; n <= 10; n++ {
		group.Go(func() {
			if _, err := ask(d, r, someSurvivors(n)); err == nil {
				answers.Add(1)
			}
		})
	}
	if group.Wait(); answers.Load() != 1 {
		t.Errorf("%d survivor sets were answered", answers.Load())
	}
}

func TestAFullRecordRefusesAndForgetsNothing(t *testing.T) {
	d, newRound := loneDecryptor()
	r := newRound()
	must(ask(d, r, someSurvivors(3)))
	fill := func(size int) {
		for i := len(d.answered); i < size; i++ {
			d.answered[Label{byte(i), byte(i >> 8)}] = [32]byte{}
		}
	}
	if fill(maxAnswers - spareAnswers - 1); d.Spent() {
		t.Error("spent too early")
	}
	if fill(maxAnswers - 1); !d.Spent() {
		t.Error("not spent with room for one more answer")
	}
	must(ask(d, newRound(), someSurvivors(3)))
	must(0, d.UnmarshalBinary(must(d.MarshalBinary())))
	_, err := ask(d, newRound(), someSurvivors(3))
	refused(t, err, "is spent")
	_, err = ask(d, r, someSurvivors(4))
	refused(t, err, "already answered")
	must(ask(d, r, someSurvivors(3)))
}

// sealed returns body with the checksum of a saved decryptor.
func sealed(body []byte) []byte {
	checksum := sha256.Sum256(body)
	return slices.Concat(body, checksum[:])
}

func TestADamagedSavedDecryptorIsRefused(t *testing.T) {
	d, newRound := loneDecryptor()
	must(ask(d, newRound(), someSurvivors(3)))
	saved := must(d.MarshalBinary())
	for at := range saved {
		if d.UnmarshalBinary(saved[:at]) == nil || d.UnmarshalBinary(changed(saved, at, saved[at]^0x10)) == nil {
			t.Errorf("accepted a copy that is cut or changed at byte %d", at)
		}
	}
	head, entry := saved[:savedHeaderSize-4:savedHeaderSize-4], saved[savedHeaderSize:][:savedEntrySize]
	refused(t, d.UnmarshalBinary(sealed(slices.Concat(binary.LittleEndian.AppendUint32(head, 2), entry, entry))), "twice")
	refused(t, d.UnmarshalBinary(sealed(binary.LittleEndian.AppendUint32(head, maxAnswers+1))), "above the limit")
	if !slices.Equal(must(d.MarshalBinary()), saved) {
		t.Error("a refused copy changed the decryptor")
	}
}
