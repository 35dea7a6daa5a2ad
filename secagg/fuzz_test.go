package secagg

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// fixture returns a message of the round in testdata/v1, in which clients a and
// b upload and one decryptor answers. These files never change.
func fixture(name string) []byte {
	return must(os.ReadFile(filepath.Join("testdata", "v1", name+".bin")))
}

func fixtureServer(uploads ...string) *Server {
	s := must(NewServer(must(ParseRound(fixture("round")))))
	for _, name := range uploads {
		must(0, s.Add(fixture(name)))
	}
	return s
}

func TestVersion1StillOpens(t *testing.T) {
	s := fixtureServer("upload-a", "upload-b")
	var d Decryptor
	must(0, d.UnmarshalBinary(fixture("decryptor")))
	_, err := ask(&d, s.round, someSurvivors(2))
	refused(t, err, "already answered")
	if !bytes.Equal(must(s.Request()), fixture("request")) || !bytes.Equal(must(d.Answer(must(ParseRequest(fixture("request"))))), fixture("answer")) {
		t.Error("the request or its answer has changed")
	}
	must(0, s.AddAnswer(d.PublicKey(), fixture("answer")))
	wantSum(t, s, [][]int32{{1, -2, 3}, {40, -50, -60}})
}

// fuzzParser checks that whatever a parser accepts encodes to the same bytes again.
func fuzzParser(f *testing.F, seed []byte, reencode func([]byte) ([]byte, error)) {
	f.Add(seed)
	f.Add(append(slices.Clone(seed), 0))
	for at := range min(len(seed), 20) {
		f.Add(seed[:len(seed)*at/20])
		f.Add(changed(seed, at, 0xff))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if again, err := reencode(data); err == nil && !bytes.Equal(again, data) {
			t.Errorf("%x encodes again as %x", data, again)
		}
	})
}

func FuzzParseRound(f *testing.F) {
	f.Add(newFederation(f, Config{Length: 50, Clients: 3, Packing: 2}).round.Bytes())
	f.Add(longFixture("round"))
	fuzzParser(f, fixture("round"), func(data []byte) ([]byte, error) {
		r, err := ParseRound(data)
		if err != nil {
			return nil, err
		}
		if p := r.params; p.Length < 1<<16 && p.Decryptors < 8 {
			must(someClients()[0].Mask(nil, r, extremes(p)))
		}
		return r.Bytes(), nil
	})
}

func FuzzParseRequest(f *testing.F) {
	f.Add(longFixture("request"))
	fuzzParser(f, fixture("request"), func(data []byte) ([]byte, error) {
		q, err := ParseRequest(data)
		if err != nil {
			return nil, err
		}
		return encodeRequest(q.Round(), q.survivors), nil
	})
}

func FuzzSavedDecryptor(f *testing.F) {
	saved := fixture("decryptor")
	fuzzParser(f, saved[:len(saved)-32], func(body []byte) ([]byte, error) {
		var d Decryptor
		if err := d.UnmarshalBinary(sealed(body)); err != nil {
			return nil, err
		}
		return must(d.MarshalBinary())[:len(body)], nil
	})
}

// fuzzEdits runs test on copies of message that are overwritten at an offset and cut short.
func fuzzEdits(f *testing.F, message []byte, test func(t *testing.T, edited []byte)) {
	for _, at := range []int{0, 1, 2, 34, 35, 70, 82, len(message) - 4} {
		f.Add(uint(at), []byte{0xff, 0xff, 0xff, 0xff}, uint(0))
		f.Add(uint(at), []byte{1}, uint(at%3))
	}
	f.Fuzz(func(t *testing.T, at uint, with []byte, cut uint) {
		size := uint(len(message))
		test(t, changed(message, int(at%size), with...)[:size-cut%size])
	})
}

func FuzzAdd(f *testing.F) {
	fuzzEdits(f, fixture("upload-b"), func(t *testing.T, upload []byte) {
		s := fixtureServer("upload-a")
		if s.Add(upload) == nil {
			if !slices.Contains(must(ParseRequest(must(s.Request()))).Survivors(), must(Sender(upload))) {
				t.Error("an added upload is not among the survivors")
			}
			return
		}
		must(0, s.Add(fixture("upload-b")))
		must(s.Request())
		must(0, s.AddAnswer(s.round.committee[0], fixture("answer")))
		wantSum(t, s, [][]int32{{41, -52, -57}})
	})
}

func FuzzAddAnswer(f *testing.F) {
	fuzzEdits(f, fixture("answer"), func(t *testing.T, answer []byte) {
		s := fixtureServer("upload-a", "upload-b")
		must(s.Request())
		if s.AddAnswer(s.round.committee[0], answer) != nil {
			must(0, s.AddAnswer(s.round.committee[0], fixture("answer")))
		} else if _, _, err := s.Sum(); errors.Is(err, ErrCorrupt) && !bytes.Equal(answer, fixture("answer")) {
			return
		}
		wantSum(t, s, [][]int32{{41, -52, -57}})
	})
}
