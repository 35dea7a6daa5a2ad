package tensor

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
)

// maxFile bounds the tensors of a file, or of all shards together.
const maxFile = 64 << 30

const pickleAdvice = "a pickle, which could run code when loaded: " +
	`save the model with safetensors.torch.save_file(model.state_dict(), "model.safetensors")`

// mistakes lists how the files that people take for a model begin.
var mistakes = []struct{ prefix, what string }{
	{"\x80\x02", pickleAdvice},
	{"\x80\x03", pickleAdvice},
	{"\x80\x04", pickleAdvice},
	{"\x80\x05", pickleAdvice},
	{npyMagic, "one unnamed .npy array: save the model's arrays with numpy.savez"},
	{"\x89HDF", `an HDF5 file: save the weights with numpy.savez("model.npz", *model.get_weights())`},
	{"\x1f\x8b", "compressed with gzip: unpack it first"},
	{"version https://git-lfs", "a Git LFS pointer: fetch the real file with git lfs pull"},
}

// Load reads a model of up to 64 GiB, and never unpickles. The path is one of:
//   - a safetensors or NumPy .npz file, recognised by its content. The tensors are in the file's order.
//   - the JSON index of sharded safetensors. The tensors are sorted by name.
//   - a folder with model.safetensors, model.safetensors.index.json or adapter_model.safetensors, as
//     Transformers, PEFT and a run write them.
//
// It refuses one shard of several. From a folder or an index it leaves out an lm_head.weight that
// config.json ties to another tensor, as Transformers does when it saves.
func Load(path string) ([]Tensor, error) { return LoadAtMost(path, maxFile) }

// LoadAtMost is [Load] for tensors of up to limit bytes together. It refuses more by the files'
// headers, before it reads any values.
func LoadAtMost(path string, limit int64) (tensors []Tensor, err error) {
	limit = max(0, min(limit, maxFile))
	info, err := os.Stat(path)
	inFolder := err == nil && info.IsDir()
	switch {
	case err != nil: // Open says why
	case inFolder:
		if path, err = weightsIn(path); err != nil {
			return nil, err
		}
		fallthrough
	case info.Mode().IsRegular():
		if err := checkWhole(path); err != nil {
			return nil, err
		}
	case info.Mode()&os.ModeDevice != 0:
		return nil, fmt.Errorf("%s is a device, not a model file", path)
	}
	err = withFile(path, func(file *os.File, size int64) (err error) {
		tensors, err = read(file, size, limit)
		return err
	})
	if errors.Is(err, errUnknownFormat) && strings.EqualFold(filepath.Ext(path), ".json") {
		inFolder = true
		tensors, err = loadShards(path, limit)
	}
	if err != nil {
		return nil, err
	} else if inFolder {
		tensors = withoutTiedHead(tensors, filepath.Dir(path))
	}
	return tensors, nil
}

// withFile calls use with the open file and its size, and adds the path to its error.
func withFile(path string, use func(file *os.File, size int64) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	size := int64(unknownSize)
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		size = info.Size()
	}
	if err := use(file, size); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// A source of unknownSize is a pipe, which has no ReadAt that works.
type source interface {
	io.Reader
	io.ReaderAt
}

const unknownSize = -1

func read(file source, size, limit int64) ([]Tensor, error) {
	in := bufio.NewReader(file)
	switch isZip, err := recognize(in); {
	case err != nil:
		return nil, err
	case isZip && size == unknownSize:
		data, err := io.ReadAll(io.LimitReader(in, limit+maxHeader+1))
		if err != nil {
			return nil, err
		} else if int64(len(data)) > limit+maxHeader {
			return nil, fmt.Errorf("the .npz is over the limit of %d bytes", limit)
		}
		return readNPZ(bytes.NewReader(data), int64(len(data)), limit)
	case isZip:
		return readNPZ(file, size, limit)
	}
	c, err := readContents(in, size)
	if err != nil {
		return nil, err
	} else if err := checkSize(uint64(c.size), limit); err != nil {
		return nil, err
	}
	return c.read(in)
}

var errUnknownFormat = errors.New("this is neither a safetensors nor an .npz file")

// recognize tells an .npz from safetensors, and refuses all else. It consumes nothing.
func recognize(in *bufio.Reader) (isZip bool, err error) {
	switch head, err := in.Peek(in.Size()); {
	case err != nil && !errors.Is(err, io.EOF):
		return false, err
	case len(head) == 0:
		return false, errors.New("the file is empty")
	case bytes.HasPrefix(head, []byte("PK\x03\x04")) || bytes.HasPrefix(head, []byte("PK\x05\x06")):
		return true, nil
	case startsSafetensors(head):
		return false, nil
	default:
		for _, m := range mistakes {
			if bytes.HasPrefix(head, []byte(m.prefix)) {
				return false, errors.New("this is " + m.what)
			}
		}
		return false, errUnknownFormat
	}
}

func startsSafetensors(head []byte) bool {
	if len(head) <= lengthSize || string(head[4:lengthSize]) != "\x00\x00\x00\x00" {
		return false
	}
	header := bytes.TrimLeft(head[lengthSize:], " \t\r\n")
	return len(header) == 0 || header[0] == '{'
}

func checkSize(size uint64, limit int64) error {
	switch {
	case size > uint64(limit):
		return fmt.Errorf("its tensors take %d bytes, over the limit of %d", size, limit)
	case !fits(size):
		return fmt.Errorf("its tensors take %d bytes, over the limit of this machine's memory", size)
	}
	return nil
}

// Save writes tensors to path as safetensors. It is atomic: a crash or a full disk leaves the file
// that was there.
func Save(path string, tensors []Tensor) error {
	pieces, err := Encode(tensors, nil)
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	return atomicfile.Write(path, atomicfile.Pieces(pieces...))
}
