package secagg

import (
	"crypto/ecdh"
	"encoding/hex"
	"slices"
	"testing"
)

// changed returns a copy of message with other bytes at an offset.
func changed(message []byte, at int, with ...byte) []byte {
	message = slices.Clone(message)
	copy(message[at:], with)
	return message
}

func TestParseRoundRefusesWeakParameters(t *testing.T) {
	const (
		length, clients, minSurvivors        = 2, 6, 8
		bits, decryptors, threshold, packing = 10, 11, 12, 13
		logDegree, slots, digits, width      = 14, 15, 16, 17
	)
	round := newFederation(t, Config{Length: 817872, Clients: 100}).round.Bytes()
	for _, c := range []struct {
		cause string
		round []byte
	}{
		{"degree 2^10 is weak", changed(round, logDegree, 10)},
		{"need a ring", changed(round, logDegree, 0)},
		{"need a ring", changed(round, logDegree, 0, 1, 0)},
		{"degree 2^200 is weak", changed(round, logDegree, 200)},
		{"103 bits of output are weak", changed(round, logDegree, 11)},
		{"106 bits of output are weak", changed(round, width, 33)},
		{"106 bits of output are weak", changed(round, clients, 0, 2)},
		{"135 bits of output are weak", changed(round, slots, 4)},
		{"cannot give 0 primes", changed(round, slots, 0)},
		{"primes of 51 bits", changed(round, width, 51)},
		{"narrower than 26", changed(round, width, 25)},
		{"overflow", changed(round, width, 31)},
		{"overflow", changed(round, digits, 2)},
		{"overflow", changed(round, digits, 0)},
		{"must be a majority", changed(round, threshold, 2)},
		{"must be a majority", changed(round, threshold, 0)},
		{"packing 2 needs a threshold of at least 4", changed(round, packing, 2)},
		{"packing 0", changed(round, packing, 0)},
		{"would reveal a single client", changed(round, minSurvivors, 1)},
		{"would reveal a single client", changed(round, minSurvivors, 0)},
		{"values of 0 bits", changed(round, bits, 0)},
		{"length 0", changed(round, length, 0, 0, 0, 0)},
		{"does not carry the length 4294967295", changed(round, length, 255, 255, 255, 255)},
		{"truncated", changed(round, decryptors, 6)},
		{"oversized", changed(round, decryptors, 4)},
		{"appears twice", changed(round, roundHeaderSize, round[len(round)-keyBytes:]...)},
		{"format version 3", changed(round, 0, 3)},
		{"expected round, got upload", changed(round, 1, byte(kindUpload))},
	} {
		_, err := ParseRound(c.round)
		refused(t, err, c.cause)
	}
}

func TestTheLabelBindsEveryByte(t *testing.T) {
	r := newFederation(t, Config{Length: 10, Clients: 5}).round
	accepted := 0
	for at, b := range r.encoded {
		if other, err := ParseRound(changed(r.encoded, at, b^1)); err == nil {
			if accepted++; other.Label() == r.Label() {
				t.Errorf("byte %d is not in the label", at)
			}
		}
	}
	if accepted < len(r.encoded)-roundHeaderSize+64 {
		t.Errorf("only %d changed rounds parse", accepted)
	}
	if must(NewRound(r.Params(), r.Committee(), r.Context())).Label() == r.Label() {
		t.Error("two attempts share a label")
	}
}

func TestWeakKeysAreRefusedEverywhere(t *testing.T) {
	f := newFederation(t, Config{Length: 1, Clients: 3, Decryptors: 1})
	upload := must(f.clients[0].Mask(nil, f.round, []int32{0}))
	request := must(f.serve(t, [][]int32{{1}, {2}, {3}}).Request())
	weak := map[PublicKey]string{}
	for _, text := range lowOrder {
		key := PublicKey(must(hex.DecodeString(text)))
		if _, err := f.clients[0].keys.private().ECDH(must(ecdh.X25519().NewPublicKey(key[:]))); err == nil {
			t.Errorf("%s is not of low order", text)
		}
		weak[key] = "low-order"
		key[31] |= 0x80
		weak[key] = "not a canonical"
	}
	// The field's prime and its successor are 0 and 1 in disguise.
	for _, first := range []byte{0xed, 0xee} {
		weak[PublicKey(changed(must(hex.DecodeString(lowOrder[2])), 0, first))] = "not a canonical"
	}
	if len(weak) != 12 {
		t.Fatalf("got %d weak keys, want 12", len(weak))
	}
	for key, cause := range weak {
		_, err := NewRound(f.round.params, []PublicKey{key}, [32]byte{})
		refused(t, err, cause)
		_, err = ParseRound(changed(f.round.encoded, roundHeaderSize, key[:]...))
		refused(t, err, cause)
		refused(t, must(NewServer(f.round)).Add(changed(upload, prefixSize+len(Label{}), key[:]...)), cause)
		_, err = ParseRequest(changed(request, len(request)-survivorSize, key[:]...))
		refused(t, err, cause)
	}
}

func TestMisuseIsAnErrorAndNoPanic(t *testing.T) {
	f := newFederation(t, Config{Length: 1, Clients: 3})
	request := must(ParseRequest(must(f.serve(t, [][]int32{{1}, {2}, {3}}).Request())))
	failure := func(_ any, err error) error { return err }
	refused(t, failure(f.clients[0].Mask(nil, f.round, nil)), "got 0 values")
	refused(t, failure(NewRound(f.round.params, nil, [32]byte{})), "has 0 keys")
	for _, zero := range []struct {
		params    *Params
		round     *Round
		client    *Client
		server    *Server
		request   *Request
		decryptor *Decryptor
	}{{}, {new(Params), new(Round), new(Client), new(Server), new(Request), new(Decryptor)}} {
		_, _, sumErr := zero.server.Sum()
		for _, err := range []error{
			failure(NewRound(zero.params, nil, [32]byte{})),
			failure(NewServer(zero.round)),
			failure(zero.client.Mask(nil, f.round, []int32{1})),
			failure(f.clients[0].Mask(nil, zero.round, []int32{1})),
			zero.server.Add(nil), failure(zero.server.Request()), zero.server.AddAnswer(PublicKey{}, nil), sumErr,
			failure(zero.decryptor.Answer(request)),
			failure(f.decryptors[0].Answer(zero.request)),
			failure(zero.decryptor.MarshalBinary()),
		} {
			refused(t, err, "nil or zero value")
		}
	}
	refused(t, (*Decryptor)(nil).UnmarshalBinary(must(f.decryptors[0].MarshalBinary())), "nil or zero value")
	if p := new(Params); p.String() == "" || p.UploadSize() < 0 || p.AnswerSize() < 0 {
		t.Error("zero Params have no description or negative sizes")
	}
}
