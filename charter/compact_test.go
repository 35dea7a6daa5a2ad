package charter

import (
	"testing"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

func TestSitesTakeCompactRoundsOnlyIfTheCharterSaysSo(t *testing.T) {
	matrix := []tensor.Tensor{tensor.Zeros("w", tensor.Float32, []int{32, 32})}
	task := Task{Model: matrix, Hash: stage.QuickHash(matrix)}
	for _, agreed := range []bool{true, false} {
		terms := leastTerms()
		terms.Model, terms.Aggregation.Compact = ModelOf(matrix), agreed
		s := newStudy(terms)
		var seats []Seat
		for _, name := range s.terms.Committee.Members {
			seats = append(seats, must(s.member(name).Seat(s.decryptors[name].PublicKey())))
		}
		cheat := *s.Charter
		cheat.terms.Aggregation = Aggregation{Packing: 1, Compact: true}
		ranges := quantize.Ranges{"w": {Bound: 1, Rotated: true}}
		server := must(cheat.NewServer(stage.Attempt{Round: 2, Model: matrix, ModelHash: task.Hash, Clients: 4, Ranges: ranges}, seats))

		offer, err := s.party("a", RoleClient).Accept(server.Offer(), task)
		if !agreed {
			wantText(t, err, "aggregation.compact")
			continue
		}
		must(0, server.Add(must(must(offer, err).Upload(nil, must(secagg.NewClient()), quantize.Update{Tensors: matrix, Weight: 1}))))
		if again := must(Parse([]byte(s.Text()))); !again.Terms().Aggregation.Compact || again.Digest() != s.Digest() {
			t.Errorf("the term is lost in\n%s", s.Text())
		}
	}
}

func TestACompactCharterHasNoWidthOrRange(t *testing.T) {
	for want, a := range map[string]Aggregation{"16 bits": {Compact: true, Bits: 16}, "fixed range": {Compact: true, FixedRange: 1}} {
		terms := leastTerms()
		terms.Aggregation = a
		wantText(t, failure(New(terms)), "leave out the "+want)
	}
}
