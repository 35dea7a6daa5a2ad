package quantize_test

import (
	"fmt"
	"log"
	"math"

	"github.com/nfsa-fl/nfsa/quantize"
	"github.com/nfsa-fl/nfsa/tensor"
)

func Example() {
	weights := func(values ...float32) []tensor.Tensor { return []tensor.Tensor{tensor.New("w", []int{2}, values)} }
	updates := []quantize.Update{
		{Tensors: weights(2, 0.5), Weight: 30, Metrics: map[string]float64{"loss": 1}},
		{Tensors: weights(6, 1.5), Weight: 10, Metrics: map[string]float64{"loss": 3}},
	}
	layout, err := quantize.NewLayout(weights(1, 1), quantize.Config{Limit: math.MaxInt32 / 2})
	if err != nil {
		log.Fatal(err)
	}

	// Package secagg computes this sum without showing anyone the vectors.
	sum := make([]int32, layout.Len())
	var names quantize.MetricNames
	for _, u := range updates {
		vector, err := layout.Encode(nil, u)
		if err != nil {
			log.Fatal(err)
		}
		for i, x := range vector {
			sum[i] += x
		}
		names.Add(u.MetricNames())
	}

	mean, err := layout.Decode(sum, &names)
	if err != nil {
		log.Fatal(err)
	}
	values, _ := tensor.Values[float32](mean.Tensors[0])
	fmt.Println(values, mean.Weight, mean.Metrics)
	// Output: [3 0.75] 40 map[loss:1.5]
}
