package charter

import (
	"testing"

	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

func TestSiteRefusesARingWithoutRoomForTheHint(t *testing.T) {
	long := []tensor.Tensor{tensor.Zeros("codes", tensor.Int8, []int{10_000_000})} // of three slots each
	terms := leastTerms()
	terms.Model, terms.Clients = ModelOf(long), keysOf("a", "b", "c", "d", "e", "f", "g", "h")
	s, hash := newStudy(terms), [32]byte{1}
	var seats []Seat
	for _, name := range s.terms.Committee.Members {
		seats = append(seats, must(s.member(name).Seat(s.decryptors[name].PublicKey())))
	}
	server := must(s.NewServer(stage.Attempt{Round: 2, Model: long, ModelHash: hash, Clients: 8}, seats))
	offer, site := server.Offer(), s.party("a", RoleClient)
	must(site.Accept(offer, Task{Model: long, Hash: hash}))

	// Six primes of 35 bits, and 4 bits for the cohort, are just within the largest ring's bound.
	copy(offer[len(offer)-len(server.Round().Bytes())+14:], []byte{13, 6, 1, 35})
	must(stage.ParseHashedOffer(offer[len(offer)-len(server.Server.Offer()):], long, s.bind(hash)))
	wantText(t, failure(site.Accept(offer, Task{Model: long, Hash: hash})), `"aggregation"`, "less than 128-bit security")
}
