package tensor

import (
	"bufio"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/nfsa-fl/nfsa/internal/textfile"
)

const (
	refetch  = "fetch the whole model again, or save it into an empty folder"
	maxLinks = 40 // as on Linux
)

// loadShards reads the model that an index lists. It sorts the tensors by name, so that their order
// does not depend on where the model was cut.
func loadShards(path string, limit int64) ([]Tensor, error) {
	x, err := readIndex(path)
	if err != nil {
		return nil, err
	}
	var total int64
	err = x.eachShard(path, func(_ *bufio.Reader, c contents) error {
		total = min(total+c.size, 1<<62)
		return nil
	})
	if err != nil {
		return nil, err
	}
	if err := checkSize(uint64(total), limit); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	var model []Tensor
	err = x.eachShard(path, func(in *bufio.Reader, c contents) error {
		if total -= c.size; total < 0 {
			return errors.New("the model changed while it was read")
		}
		tensors, err := c.read(in)
		model = append(model, tensors...)
		return err
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(model, func(a, b Tensor) int { return strings.Compare(a.Name, b.Name) })
	return model, nil
}

// eachShard calls use with one shard after another, open at its values. It fails unless they hold
// exactly what x, the index at path, lists.
func (x index) eachShard(path string, use func(*bufio.Reader, contents) error) error {
	unseen := maps.Clone(x.shardOf)
	for _, shard := range x.shards {
		if _, of := shardNumber(filepath.Base(shard)); of > len(x.shards) {
			return fmt.Errorf("%s lists %d shards, and one of them is named %s: %s", path, len(x.shards), shard, refetch)
		}
		err := openShard(filepath.Join(filepath.Dir(path), shard), func(in *bufio.Reader, c contents) error {
			for _, e := range c.entries {
				switch listed, ok := x.shardOf[e.name]; {
				case !ok:
					return fmt.Errorf("it holds tensor %.80q, which the index does not list: %s", e.name, refetch)
				case listed != shard:
					return fmt.Errorf("it holds tensor %.80q, which the index puts in %s: %s", e.name, listed, refetch)
				}
				delete(unseen, e.name)
			}
			return use(in, c)
		})
		if err != nil {
			return err
		}
	}
	if len(unseen) > 0 {
		name := slices.Min(slices.Collect(maps.Keys(unseen)))
		return fmt.Errorf("%s puts tensor %.80q in %s, which lacks it: %s", path, name, unseen[name], refetch)
	}
	return nil
}

func openShard(path string, use func(*bufio.Reader, contents) error) error {
	if err := checkRegular(path); err != nil {
		return err
	}
	return withFile(path, func(file *os.File, size int64) error {
		in := bufio.NewReader(file)
		switch isZip, err := recognize(in); {
		case isZip || errors.Is(err, errUnknownFormat):
			return errors.New("a shard must be safetensors: " + refetch)
		case err != nil:
			return err
		}
		c, err := readContents(in, size)
		if err != nil {
			return err
		}
		return use(in, c)
	})
}

// Transformers numbers shards with five digits. Other tools use fewer, but after "model".
var shardName = regexp.MustCompile(`(?i)(?:model[-_](\d+)[-_]of[-_](\d+)|(\d{5,})-of-(\d{5,})).*\.safetensors`)

// shardNumber returns 2 and 3 for model-00002-of-00003.safetensors, and 1 and 1 for another name.
func shardNumber(name string) (number, of int) {
	m := shardName.FindStringSubmatch(name)
	if m == nil {
		return 1, 1
	}
	number, _ = strconv.Atoi(m[1] + m[3])
	of, _ = strconv.Atoi(m[2] + m[4])
	return number, of
}

func isShardName(name string) bool {
	number, of := shardNumber(name)
	return number != 1 || of != 1
}

// checkWhole refuses a file that is one shard of several, by its name or by an index beside it. The
// same goes for each file that it links to.
func checkWhole(path string) error {
	for range maxLinks {
		dir, name := filepath.Split(path)
		entries, _ := os.ReadDir(dir + ".") // a file may be readable in a folder that is not
		for _, entry := range entries {
			if beside := dir + entry.Name(); isIndexName(entry.Name()) && listsAsShard(beside, name) {
				return fmt.Errorf("%s is only one shard of a model: name its index, %s, or its folder", path, beside)
			}
		}
		if isShardName(name) {
			return fmt.Errorf("%s is only one shard of a model, by its name: name the folder that has all shards and their index "+
				"or, if it is a whole model, rename it", path)
		}
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if path = target; !filepath.IsAbs(target) {
			path = dir + target
		}
	}
	return nil
}

func listsAsShard(indexPath, name string) bool {
	if checkRegular(indexPath) != nil {
		return false
	}
	text, _ := textfile.Read(indexPath, maxIndex)
	x, err := parseIndex(text)
	if err != nil { // a damaged index still tells
		return strings.Contains(text, `"`+name+`"`)
	}
	return len(x.shards) > 1 && slices.Contains(x.shards, name)
}
