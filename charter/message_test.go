package charter

import (
	"bytes"
	"errors"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/nfsa-fl/nfsa/secagg"
)

// writeFixtures plays round 1 under fullTerms, up to member a's answer.
func writeFixtures() {
	s := newStudy(fullTerms())
	server, member := s.server(1, false), s.decryptors["a"]
	files := map[string][]byte{
		"study.charter": []byte(s.Text()), "fingerprint": []byte(s.Digest().String() + "\n"), "decryptor.bin": must(member.MarshalBinary()),
		"seat.bin": must(s.member("a").Seat(member.PublicKey())).Bytes(), "offer.bin": server.Offer(), "upload.bin": s.upload(server, "a", 1),
	}
	must(0, server.Add(files["upload.bin"]))
	files["request.bin"] = s.request(server, "b", "zürich")
	files["answer.bin"] = must(s.member("a").Answer(member, files["request.bin"]))
	files["ledger"] = []byte(s.ledgers["clienta"])
	for name, data := range files {
		must(0, os.WriteFile(filepath.Join("testdata", "v1", name), data, 0o644))
	}
}

func TestMain(m *testing.M) {
	if flag.Parse(); *update {
		writeFixtures()
	}
	m.Run()
}

func fixtureCharter() *Charter { return must(Parse(fixture("study.charter"))) }

// fresh returns site a of the fixture's study, before it has spent any round.
func fresh(c *Charter) *Party {
	return must(c.Join(identityOf("a"), RoleClient, "", func(string) error { return nil }))
}

func fixtureAnswer(c *Charter, request []byte) ([]byte, error) {
	d := new(secagg.Decryptor)
	must(0, d.UnmarshalBinary(fixture("decryptor.bin")))
	return fresh(c).Answer(d, request)
}

// errChoice marks a message that was taken, and differs from the fixture only where it may.
var errChoice = errors.New("harmless")

// fuzzMessage checks that a reader takes the fixture, and nothing that differs where it matters.
func fuzzMessage(f *testing.F, name string, read func([]byte) error) {
	message := fixture(name)
	if err := read(message); err != nil && !errors.Is(err, errChoice) {
		f.Fatalf("version 1 of %s no longer opens: %v", name, err)
	}
	for _, at := range []int{0, 1, 2, 3, 4, 7, 8, 9, 40, 100} {
		changed := slices.Clone(message)
		changed[at] ^= 0x82
		f.Add(changed)
		f.Add(message[:at])
	}
	f.Add(message)
	f.Add(append(slices.Clone(message), 0))
	f.Fuzz(func(t *testing.T, data []byte) {
		if read(data) == nil && !bytes.Equal(data, message) {
			t.Errorf("%x passes for %s", data, name)
		}
	})
}

func FuzzSeat(f *testing.F) {
	c := fixtureCharter()
	fuzzMessage(f, "seat.bin", func(data []byte) error { return failure(c.ParseSeat(data)) })
}

// The server is free to choose a salt, among other things, so another offer may pass too.
func FuzzOffer(f *testing.F) {
	c, offer := fixtureCharter(), fixture("offer.bin")
	task := (&study{Charter: c}).task()
	want := must(fresh(c).Accept(offer, task)).Round()
	fuzzMessage(f, "offer.bin", func(data []byte) error {
		got, err := fresh(c).Accept(data, task)
		if err == nil && slices.Equal(got.Round().Committee(), want.Committee()) && got.Round().Context() == want.Context() && got.Round().Params().Config().Threshold == 3 {
			return errChoice
		}
		return err
	})
}

func FuzzRequest(f *testing.F) {
	c := fixtureCharter()
	if !bytes.Equal(must(fixtureAnswer(c, fixture("request.bin"))), fixture("answer.bin")) {
		f.Error("the answer of version 1 has changed")
	}
	fuzzMessage(f, "request.bin", func(data []byte) error { return failure(fixtureAnswer(c, data)) })
}

// Package secagg fuzzes what follows the stamp, which no receipt covers.
func FuzzUpload(f *testing.F) {
	c, upload := fixtureCharter(), fixture("upload.bin")
	signedPart := prefixSize + signedSize + 3 + 2 + len(secagg.Stamp{})
	fuzzMessage(f, "upload.bin", func(data []byte) error {
		receipt, _, stamp, err := cutUpload(data)
		if err == nil {
			_, err = c.checkReceipt(turn{round: 1}, stamp, pledged{}, receipt)
		}
		if err == nil && bytes.HasPrefix(data, upload[:signedPart]) {
			return errChoice
		}
		return err
	})
}

func FuzzLedger(f *testing.F) {
	c := fixtureCharter()
	fuzzMessage(f, "ledger", func(data []byte) error {
		_, err := c.Join(identityOf("a"), RoleClient, string(data)+"\n", func(string) error { return nil })
		if err == nil && bytes.Equal(bytes.TrimSpace(data), bytes.TrimSpace(fixture("ledger"))) {
			return errChoice
		}
		return err
	})
}
