package tensor

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const (
	maxIndex  = 32 << 20 // bytes
	maxShards = 10_000
)

// An index says which file of a sharded model holds each tensor. Its total_size is not read: tools
// disagree on what that counts, and the shards' headers tell.
type index struct {
	shardOf map[string]string // by tensor
	shards  []string          // sorted paths within the index's folder, with slashes
}

// isIndexName also knows the index of a variant, such as model.safetensors.index.fp16.json.
func isIndexName(name string) bool {
	return strings.Contains(name, ".safetensors.index.") && strings.HasSuffix(name, ".json")
}

func readIndex(path string) (index, error) {
	if err := checkRegular(path); err != nil {
		return index{}, err
	}
	text, err := textfile.Read(path, maxIndex)
	if err != nil {
		return index{}, err
	}
	x, err := parseIndex(text)
	if err != nil {
		return index{}, fmt.Errorf("%s: %w", path, err)
	}
	return x, nil
}

func parseIndex(text string) (index, error) {
	if err := json.Unmarshal([]byte(text), new(json.RawMessage)); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			err = fmt.Errorf("line %d: %w", 1+strings.Count(text[:syntax.Offset], "\n"), err)
		}
		return index{}, fmt.Errorf("the index is not JSON (%w): fetch it again", err)
	}
	x := index{shardOf: map[string]string{}}
	in := json.NewDecoder(strings.NewReader(text))
	err := eachKey(in, func(key string) error {
		if key != "weight_map" {
			return in.Decode(new(json.RawMessage))
		}
		return eachKey(in, func(name string) error {
			var shard string
			if in.Decode(&shard) != nil || shard == "" {
				return fmt.Errorf("the index gives tensor %.80q no file's name", name)
			}
			return x.add(name, shard)
		})
	})
	switch x.shards = slices.Compact(slices.Sorted(maps.Values(x.shardOf))); {
	case err != nil:
		return index{}, err
	case len(x.shards) == 0:
		return index{}, errNoWeightMap
	case len(x.shards) > maxShards:
		return index{}, fmt.Errorf("the index lists %d shards, over the limit of %d", len(x.shards), maxShards)
	}
	return x, nil
}

var errNoWeightMap = errors.New(`this JSON has no "weight_map" of tensors, so it is no index of shards: name the model's folder`)

// eachKey calls value after each key of an object, repeated ones too. It must consume that key's value.
func eachKey(in *json.Decoder, value func(key string) error) error {
	if start, _ := in.Token(); start != json.Delim('{') {
		return errNoWeightMap
	}
	for in.More() {
		token, _ := in.Token() // the text is known to be valid
		key, _ := token.(string)
		if err := value(key); err != nil {
			return err
		}
	}
	_, err := in.Token()
	return err
}

func (x index) add(name, shard string) error {
	if _, repeated := x.shardOf[name]; repeated {
		return fmt.Errorf("the index lists tensor %.80q twice: %s", name, refetch)
	}
	// What leaves the folder on Windows is refused everywhere.
	if !filepath.IsLocal(shard) || strings.ContainsAny(shard, `\:`) || slices.Contains(strings.Split(shard, "/"), "..") {
		return fmt.Errorf("the index puts tensor %.80q in %.200q, which is no path within its folder: keep the shards beside it, and list them by name", name, shard)
	}
	x.shardOf[name] = path.Clean(shard)
	return nil
}
