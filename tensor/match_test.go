package tensor_test

import (
	"encoding/binary"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

func one(name string, value float32) tensor.Tensor {
	return tensor.New(name, []int{1}, []float32{value})
}

func TestMatchSomeLeavesGapsAndDropsTiedWeights(t *testing.T) {
	model := []tensor.Tensor{one("wte", 0), one("bn", 0), one("fc", 0)}
	got, err := tensor.MatchSome([]tensor.Tensor{one("fc", 2), one("lm_head", 1), one("wte", 1)}, model)
	if err != nil || len(got) != 3 || !got[0].Equal(one("wte", 1)) || got[1].Name != "" || !got[2].Equal(one("fc", 2)) {
		t.Errorf("got %v, %v", got, err)
	}
	for want, tensors := range map[string][]tensor.Tensor{
		`"lm_head" is not in the model`: {one("wte", 1), one("lm_head", 1.5)},
		`"wte" is missing`:              nil,
	} {
		if _, err := tensor.MatchSome(tensors, model); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestAdviceOnATypeLosesNothing(t *testing.T) {
	for code, want := range map[string]string{"F8_E4M3": "to float32", "C64": "real and imaginary", "I128": "only floats"} {
		header := `{"t":{"dtype":"` + code + `","shape":[0],"data_offsets":[0,0]}}`
		_, _, err := tensor.Decode(append(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), header...))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", code, err)
		}
	}
}

func TestAPrefixIsNamed(t *testing.T) {
	for wrapped, advice := range map[string]string{
		"module.net.w": "DataParallel", "_orig_mod.net.w": "torch.compile", "net._orig_mod.w": "torch.compile", "model.net.w": "same prefix",
	} {
		// The value equals b's, and must not pass for a tied weight.
		a, b := []tensor.Tensor{one("b", 0), one(wrapped, 0)}, []tensor.Tensor{one("b", 0), one("net.w", 0)}
		for _, match := range []func(a, b []tensor.Tensor) ([]tensor.Tensor, error){tensor.Match, tensor.MatchSome} {
			for _, pair := range [][2][]tensor.Tensor{{a, b}, {b, a}} {
				_, err := match(pair[0], pair[1])
				for _, want := range []string{`"` + wrapped + `"`, `"net.w"`, advice} {
					if err == nil || !strings.Contains(err.Error(), want) {
						t.Errorf("got %v, want %s in it", err, want)
					}
				}
			}
		}
	}
}
