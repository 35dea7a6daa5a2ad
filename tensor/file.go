package tensor

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
)

// maxFile bounds the tensors of a file.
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

// Load reads a safetensors or NumPy .npz file of up to 64 GiB, recognised by its content, and
// returns its tensors in the file's order. It never unpickles.
func Load(path string) ([]Tensor, error) { return LoadAtMost(path, maxFile) }

// LoadAtMost is [Load] for tensors of up to limit bytes together. It refuses more by the file's
// headers, before it reads any values.
func LoadAtMost(path string, limit int64) ([]Tensor, error) {
	size := int64(unknownSize)
	switch info, err := os.Stat(path); {
	case err != nil: // Open says why
	case info.IsDir():
		return nil, fmt.Errorf("%s is a folder: name a model file, such as a run's model.safetensors", path)
	case info.Mode()&os.ModeDevice != 0:
		return nil, fmt.Errorf("%s is a device, not a model file", path)
	case info.Mode().IsRegular():
		size = info.Size()
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	tensors, err := read(file, size, max(0, min(limit, maxFile)))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return tensors, nil
}

// A source of unknownSize is a pipe, which has no ReadAt that works.
type source interface {
	io.Reader
	io.ReaderAt
}

const unknownSize = -1

func read(file source, size, limit int64) ([]Tensor, error) {
	in := bufio.NewReader(file)
	head, err := in.Peek(in.Size())
	isZip := bytes.HasPrefix(head, []byte("PK\x03\x04")) || bytes.HasPrefix(head, []byte("PK\x05\x06"))
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case len(head) == 0:
		return nil, errors.New("the file is empty")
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
	case startsSafetensors(head):
		return readSafetensors(in, size, limit)
	}
	for _, m := range mistakes {
		if bytes.HasPrefix(head, []byte(m.prefix)) {
			return nil, errors.New("this is " + m.what)
		}
	}
	return nil, errors.New("this is neither a safetensors nor an .npz file")
}

func startsSafetensors(head []byte) bool {
	if len(head) <= lengthSize || string(head[4:lengthSize]) != "\x00\x00\x00\x00" {
		return false
	}
	header := bytes.TrimLeft(head[lengthSize:], " \t\r\n")
	return len(header) == 0 || header[0] == '{'
}

func readSafetensors(in *bufio.Reader, size, limit int64) ([]Tensor, error) {
	prefix, _ := in.Peek(lengthSize) // startsSafetensors has seen it
	length := min(binary.LittleEndian.Uint64(prefix), maxHeader)
	start, err := io.ReadAll(io.LimitReader(in, lengthSize+int64(length)))
	if err != nil {
		return nil, err
	}
	entries, _, _, err := splitHeader(start)
	if err == nil && size != unknownSize {
		err = checkCoverage(entries, int(size)-len(start))
	}
	if err != nil {
		return nil, fmt.Errorf("invalid safetensors: %w", err)
	}
	var total int64
	for _, e := range entries {
		total = max(total, int64(e.end))
	}
	if total > limit {
		return nil, tooLarge(uint64(total), limit)
	}
	// Memory is reserved only for bytes that are really there.
	data := bytes.NewBuffer(append(make([]byte, 0, max(size, 0)+bytes.MinRead), start...))
	if _, err := data.ReadFrom(io.LimitReader(in, total+1)); err != nil {
		return nil, err
	}
	tensors, _, err := Decode(data.Bytes())
	return tensors, err
}

func tooLarge(size uint64, limit int64) error {
	return fmt.Errorf("its tensors take %d bytes, over the limit of %d", size, limit)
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
