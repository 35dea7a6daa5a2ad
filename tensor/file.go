package tensor

import (
	"bytes"
	"errors"
	"fmt"
	"os"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
)

// maxFile bounds a model file, and what an .npz expands to.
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
func Load(path string) ([]Tensor, error) {
	if info, err := os.Stat(path); err == nil && info.Size() > maxFile {
		return nil, fmt.Errorf("%s has %d bytes, over the limit of 64 GiB", path, info.Size())
	} else if err == nil && info.Mode()&os.ModeDevice != 0 {
		return nil, fmt.Errorf("%s is a device, not a model file", path)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	tensors, err := decodeFile(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return tensors, nil
}

func decodeFile(data []byte) ([]Tensor, error) {
	switch {
	case len(data) == 0:
		return nil, errors.New("the file is empty")
	case bytes.HasPrefix(data, []byte("PK\x03\x04")), bytes.HasPrefix(data, []byte("PK\x05\x06")):
		return decodeNPZ(data)
	case len(data) >= lengthSize && string(data[4:lengthSize]) == "\x00\x00\x00\x00" &&
		bytes.HasPrefix(bytes.TrimLeft(data[lengthSize:], " \t\r\n"), []byte("{")):
		tensors, _, err := Decode(data)
		return tensors, err
	}
	for _, m := range mistakes {
		if bytes.HasPrefix(data, []byte(m.prefix)) {
			return nil, errors.New("this is " + m.what)
		}
	}
	return nil, errors.New("this is neither a safetensors nor an .npz file")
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
