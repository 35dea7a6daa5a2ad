package datasets_test

import (
	"fmt"
	"log"

	"github.com/nfsa-fl/nfsa/datasets"
)

func ExampleDigits() {
	data, err := datasets.Digits(datasets.Options{Clients: 4})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(data.Schema)
	for _, shard := range data.Shards {
		fmt.Println(shard.Name, shard.Train.Len(), shard.Test.Len())
	}
	// Output:
	// 1x28x28 images in 10 classes
	// client-0 1000 250
	// client-1 1000 250
	// client-2 1000 250
	// client-3 1000 250
}

func ExampleLoad() {
	data, err := datasets.Load("testdata/site-v1-text", datasets.Options{})
	if err != nil {
		log.Fatal(err)
	}
	for _, note := range data.Notes {
		log.Print(note)
	}
	fmt.Println(data.Schema)
	for _, index := range data.Shards[0].Train.Text[0] {
		fmt.Printf("%c", datasets.Vocabulary[index])
	}
	// Output:
	// text over 80 characters
	// One run.
}
