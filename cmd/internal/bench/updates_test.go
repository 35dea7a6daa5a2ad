package bench

import (
	"math"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func updatesFile() []tensor.Tensor {
	return []tensor.Tensor{
		tensor.New("global", []int{2}, []float32{1, 2}),
		tensor.New("trained", []int{2, 2}, []float32{2, 2, 1, 6}),
		tensor.New("weights", []int{4}, []int64{1, 2, 5, 100}),
	}
}

func load(t *testing.T, tensors []tensor.Tensor) (Updates, error) {
	path := filepath.Join(t.TempDir(), "updates.safetensors")
	if err := tensor.Save(path, tensors); err != nil {
		t.Fatal(err)
	}
	return LoadUpdates(path)
}

func TestUpdatesFromAFile(t *testing.T) {
	u, err := load(t, updatesFile())
	if err != nil {
		t.Fatal(err)
	}
	// Without the last client, the models have the weights 6 and 2, and the mean is 1.75 and 3.
	if got := u.distance([]float32{1.75, 3.5}, 3).worst; got != 0.5 {
		t.Errorf("an error of 0.5 is taken for %g", got)
	}
	r, err := Run(t.Context(), u, Config{Bits: 32, Decryptors: 1, Dropout: 0.25})
	if err != nil || !r.Exact || r.MaxError > 1e-6 || r.Length != 2 || r.Clients != 4 || r.Survivors != 3 {
		t.Errorf("%+v, %v", r, err)
	}
}

func TestBadUpdatesAreRefused(t *testing.T) {
	for want, bad := range map[string]tensor.Tensor{
		`"global" of shape [length]`:    tensor.New("global", []int{2}, []float64{1, 2}),
		`"trained" of shape [models 2]`: tensor.New("trained", []int{1, 3}, []float32{1, 2, 3}),
		`"weights" of shape [clients]`:  tensor.New("weights", nil, []float32{1}),
		"1 clients":                     tensor.New("weights", []int{1}, []float32{1}),
		"client 1: num-examples":        tensor.New("weights", []int{2}, []float32{1, -1}),
		"NaN":                           tensor.New("trained", []int{1, 2}, []float32{1, float32(math.NaN())}),
	} {
		tensors := updatesFile()
		for i := range tensors {
			if tensors[i].Name == bad.Name {
				tensors[i] = bad
			}
		}
		if _, err := load(t, tensors); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := MakeUpdates(0, 2); err == nil || !strings.Contains(err.Error(), "length is 0") {
		t.Errorf("got %v", err)
	}
}
