package models_test

import (
	"context"
	"fmt"
	"log"

	"github.com/nfsa-fl/nfsa/datasets"
	"github.com/nfsa-fl/nfsa/models"
)

// Train on one shard of the embedded digits, with no federation.
func Example() {
	ctx := context.Background()
	digits, err := datasets.Digits(datasets.Options{Clients: 4})
	if err != nil {
		log.Fatal(err)
	}
	model, err := models.New("cnn", digits.Schema)
	if err != nil {
		log.Fatal(err)
	}
	shard := digits.Shards[0]
	weights, _, err := model.Fit(ctx, model.Init(1), shard.Train, model.Defaults())
	if err != nil {
		log.Fatal(err)
	}
	score, err := model.Evaluate(ctx, weights, shard.Test)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(weights[0])
	fmt.Println("most digits are right:", score.Accuracy > 0.7)
	// Output:
	// conv1.weight float32[8 1 3 3]
	// most digits are right: true
}
