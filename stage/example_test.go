package stage_test

import (
	"fmt"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/secagg"
	"github.com/nfsa-fl/nfsa/stage"
	"github.com/nfsa-fl/nfsa/tensor"
)

func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// Only the model and byte slices pass between the parties, so any transport will do.
func Example() {
	model := []tensor.Tensor{tensor.New("w", []int{1}, []float32{0})}
	pins := stage.Pins{MinThreshold: 2, MinSurvivors: 3}

	attempt := stage.Attempt{Run: "example", Round: 1, Model: model, Clients: 3}
	var committee []*secagg.Decryptor
	for range 3 {
		d := must(secagg.NewDecryptor())
		committee, attempt.Committee = append(committee, d), append(attempt.Committee, d.PublicKey())
	}
	server := must(stage.NewServer(attempt))

	for _, trained := range []float32{1, 2, 6} { // on each client
		offer := must(stage.ParseOffer(server.Offer(), model))
		check(pins.CheckRound(offer.Round()))
		update := quantize.Update{Tensors: []tensor.Tensor{tensor.New("w", []int{1}, []float32{trained})}, Weight: 100}
		check(server.Add(must(offer.Upload(nil, must(secagg.NewClient()), update))))
	}

	asked := must(server.Request())
	for _, d := range committee { // on each decryptor
		request := must(secagg.ParseRequest(asked))
		check(pins.CheckRequest(request))
		check(server.AddAnswer(d.PublicKey(), must(d.Answer(request))))
	}

	mean := must(server.Finish())
	fmt.Println(must(tensor.Values[float32](mean.Tensors[0])), mean.Weight)
	// Output: [3] 300
}

func ExampleStrikes() {
	strikes := stage.Strikes{}
	strikes.Record([]string{"c"}, []string{"a", "b"})
	strikes.Record([]string{"b", "c"}, nil)
	fmt.Println(strikes.Rank([]string{"a", "b", "c", "d"}))
	// Output: [b c d a]
}
