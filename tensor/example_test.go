package tensor_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"github.com/nfsa-fl/nfsa/tensor"
)

func Example() {
	dir, err := os.MkdirTemp("", "tensor")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "model.safetensors")

	err = tensor.Save(path, []tensor.Tensor{
		tensor.New("linear.weight", []int{2, 2}, []float32{1, 2, 3, 4}),
		tensor.New("steps", nil, []int64{100}),
	})
	if err != nil {
		log.Fatal(err)
	}

	model, err := tensor.Load(path)
	if err != nil {
		log.Fatal(err)
	}
	weights, err := tensor.Values[float32](model[0])
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(model)
	fmt.Println(weights)
	// Output:
	// [linear.weight float32[2 2] steps int64[]]
	// [1 2 3 4]
}
