package secagg_test

import (
	"fmt"
	"log"

	"github.com/nfsa-fl/nfsa/secagg"
)

// Three of four clients upload, and two of three decryptors answer.
func Example() {
	var decryptors []*secagg.Decryptor
	var committee []secagg.PublicKey
	for range 3 {
		d := must(secagg.NewDecryptor())
		decryptors, committee = append(decryptors, d), append(committee, d.PublicKey())
	}

	params := must(secagg.Plan(secagg.Config{Length: 3, Clients: 4, Decryptors: 3}))
	round := must(secagg.NewRound(params, committee, [32]byte{}))
	server := must(secagg.NewServer(round))

	for _, values := range [][]int32{{1, 20, -300}, {2, 30, -400}, {3, 40, 500}} {
		client := must(secagg.NewClient())
		upload := must(client.Mask(nil, must(secagg.ParseRound(round.Bytes())), values))
		if err := server.Add(upload); err != nil {
			log.Fatal(err)
		}
	}

	request := must(server.Request())
	for _, d := range decryptors[1:] {
		answer := must(d.Answer(must(secagg.ParseRequest(request))))
		if err := server.AddAnswer(d.PublicKey(), answer); err != nil {
			log.Fatal(err)
		}
	}

	sum, _, err := server.Sum()
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(sum)
	// Output: [6 90 -200]
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}
