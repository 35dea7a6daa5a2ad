package tensor

import (
	"encoding/json"
	"path/filepath"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const (
	configFile = "config.json"
	maxConfig  = 16 << 20 // bytes
	headName   = "lm_head.weight"
)

// withoutTiedHead drops a language model's head if the config in dir ties it to the embeddings, and
// it is a copy of them. Rounding and noise would pull the two apart, and Transformers ties the head
// again on loading. A config that cannot be read ties nothing.
func withoutTiedHead(model []Tensor, dir string) []Tensor {
	head := slices.IndexFunc(model, func(t Tensor) bool { return t.Name == headName })
	path := filepath.Join(dir, configFile)
	if head < 0 || checkRegular(path) != nil {
		return model
	}
	var config struct {
		Tied bool `json:"tie_word_embeddings"`
	}
	if text, err := textfile.Read(path, maxConfig); err != nil || json.Unmarshal([]byte(text), &config) != nil || !config.Tied {
		return model
	}
	if !slices.ContainsFunc(model, func(t Tensor) bool { return t.Name != headName && t.tiedTo(model[head]) }) {
		return model
	}
	return slices.Delete(model, head, head+1)
}
