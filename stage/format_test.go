package stage

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
)

// The bytes were worked out apart from this package. What follows them in an offer and an upload
// is secagg's, which has its own vectors.
func TestVersion1(t *testing.T) {
	checkFixture(t, "testdata/v1.json", false)
	checkFixture(t, "testdata/v1-notes.json", true)
}

func checkFixture(t *testing.T, path string, notes bool) {
	var want map[string]string
	if err := json.Unmarshal(must(os.ReadFile(path)), &want); err != nil {
		t.Fatal(err)
	}
	a, _ := sampleAttempt(1)
	s := must(newServer(a, notes))
	offer := must(ParseOffer(s.Offer(), a.Model))
	sent := upload(s, a.Model, quantize.Update{Tensors: a.Model, Weight: 1, Metrics: map[string]float64{"loss": 1, "accuracy": 1}})
	hash, context := Hash(a.Model), offer.Round().Context()
	for name, got := range map[string][]byte{
		"model_hash": hash[:],
		"terms":      bytes.TrimSuffix(s.Offer(), offer.Round().Bytes()),
		"context":    context[:],
		"names":      sent[:len(sent)-offer.Round().Params().UploadSize()],
	} {
		if hex.EncodeToString(got) != want[name] {
			t.Errorf("%s: %x, want %s", name, got, want[name])
		}
	}
	if offer.Number() != a.Round || offer.Evaluate() || offer.Round().Label() != s.Label() {
		t.Errorf("round %d, evaluate %t, label %x", offer.Number(), offer.Evaluate(), offer.Round().Label())
	}
}

func TestLabelBindsTheModelAndEveryBitOfTheOffer(t *testing.T) {
	a, _ := sampleAttempt(1)
	for _, a.Evaluate = range []bool{false, true} {
		s := must(NewServer(a))
		if _, err := ParseOffer(s.Offer(), sampleModel(1, -2, 6)); err == nil || !strings.Contains(err.Error(), "another model") {
			t.Errorf("another model: %v", err)
		}
		for bit := range 8 * len(s.Offer()) {
			changed := slices.Clone(s.Offer())
			changed[bit/8] ^= 1 << (bit % 8)
			if o, err := ParseOffer(changed, a.Model); err == nil && o.Round().Label() == s.Label() {
				t.Errorf("bit %d is not bound", bit)
			}
		}
		for size := range len(s.Offer()) {
			if _, err := ParseOffer(s.Offer()[:size], a.Model); err == nil {
				t.Errorf("the first %d bytes passed", size)
			}
		}
	}
}

func TestRoundMustFitItsLayout(t *testing.T) {
	a, _ := sampleAttempt(1)
	s := must(NewServer(a))
	longer, narrower := s.round.Params().Config(), s.round.Params().Config()
	longer.Length, narrower.Bits = 1<<30, 16
	for _, c := range []secagg.Config{longer, narrower} {
		round := must(secagg.NewRound(must(secagg.Plan(c)), a.Committee, s.round.Context()))
		offer := slices.Concat(bytes.TrimSuffix(s.Offer(), s.round.Bytes()), round.Bytes())
		if _, err := ParseOffer(offer, a.Model); err == nil || !strings.Contains(err.Error(), "but its layout has") {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func FuzzParseOffer(f *testing.F) {
	a, _ := sampleAttempt(3)
	for _, a.Evaluate = range []bool{false, true} {
		f.Add(must(NewServer(a)).Offer())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		o, err := ParseOffer(data, a.Model)
		if err != nil {
			return
		}
		o.terms.layout = o.layout.Bytes()
		if again := append(o.terms.bytes(), o.Round().Bytes()...); !bytes.Equal(again, data) {
			t.Fatalf("%x came back as %x", data, again)
		}
	})
}

// The fuzzer writes the part in clear, since it could never guess a label.
func FuzzAdd(f *testing.F) {
	a, _ := sampleAttempt(1)
	f.Add(appendNames(nil, nil), 0)
	f.Add(appendNames(nil, []string{"accuracy", "loss"}), 1)
	f.Fuzz(func(t *testing.T, head []byte, skip int) {
		s := must(NewServer(a))
		_, masked, _ := cutNames(upload(s, a.Model, quantize.Update{Tensors: a.Model, Weight: 1}), 0)
		data := slices.Concat(head, masked[min(max(skip, 0), len(masked)):])
		if s.Add(data) != nil {
			if len(s.Survivors()) != 0 {
				t.Fatal("a refused upload left a survivor")
			}
			return
		}
		names, rest, _ := cutNames(data, mostNames)
		if !bytes.Equal(append(appendNames(nil, names), rest...), data) || len(data) > s.MaxUploadSize() || s.Survivors()[0] != must(Sender(data)) {
			t.Fatalf("accepted %x", head)
		}
	})
}
