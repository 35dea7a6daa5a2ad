package checkpoint

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"slices"

	"github.com/nfsa-fl/nfsa/internal/atomicfile"
	"github.com/nfsa-fl/nfsa/tensor"
)

// docs/spec/run-folder.md describes the format.
const (
	magic        = "NFSACKPT"
	version      = 1
	preambleSize = len(magic) + 4 + 4
	alignment    = 8 // of each section, so that tensors can be used where they lie
)

// errNewer marks a checkpoint that is sound, but not one that this program can read.
var errNewer = errors.New("it was written by a newer nfsa")

// A mark identifies a prefix of history.jsonl.
type mark struct {
	Length uint64
	Hash   [sha256.Size]byte
}

type header struct {
	Round   uint64
	History mark
	Sizes   [3]uint64 // of the run, the model and the strategy
}

// preamble is the same in every version. It has its own checksum, so that a damaged version
// number is not taken for a newer one.
func preamble(version uint32) []byte {
	p := binary.LittleEndian.AppendUint32([]byte(magic), version)
	return binary.LittleEndian.AppendUint32(p, crc32.ChecksumIEEE(p))
}

func padding(size uint64) []byte { return make([]byte, -size%alignment) }

// encode returns a function that streams the checkpoint, straight from the tensors' memory.
func encode(s State, history mark) (func(io.Writer) error, error) {
	model, err := tensor.Encode(s.Model, nil)
	if err != nil {
		return nil, fmt.Errorf("the model: %w", err)
	}
	strategy, err := tensor.Encode(s.Strategy, nil)
	if err != nil {
		return nil, fmt.Errorf("the strategy's state: %w", err)
	}
	h := header{Round: uint64(s.Round), History: history}
	var body [][]byte
	for i, section := range [][][]byte{{s.Run}, model, strategy} {
		for _, piece := range section {
			h.Sizes[i] += uint64(len(piece))
		}
		body = append(append(body, section...), padding(h.Sizes[i]))
	}
	head, err := binary.Append(preamble(version), binary.LittleEndian, h)
	if err != nil {
		return nil, err
	}
	return func(w io.Writer) error {
		sum := sha256.New()
		if err := atomicfile.Pieces(slices.Insert(body, 0, head)...)(io.MultiWriter(w, sum)); err != nil {
			return err
		}
		_, err := w.Write(sum.Sum(nil))
		return err
	}, nil
}

// headSize is that of all before the first section.
var headSize = preambleSize + binary.Size(header{})

// statedHeader returns the header of the checkpoint that begins with start, if one of this version does.
func statedHeader(start []byte) (h header, ok bool) {
	rest, ok := bytes.CutPrefix(start, preamble(version))
	_, err := binary.Decode(rest, binary.LittleEndian, &h)
	return h, ok && err == nil
}

// statedSize returns the size of the checkpoint that begins with start, or 0 if none of this version does.
func statedSize(start []byte) uint64 {
	h, ok := statedHeader(start)
	if !ok {
		return 0
	}
	total := uint64(headSize + sha256.Size)
	for _, size := range h.Sizes {
		total += size + uint64(len(padding(size)))
	}
	return total
}

// decode returns a State that shares memory with data. Any error but errNewer means damage.
func decode(data []byte) (*State, mark, error) {
	body, err := verify(data)
	if err != nil {
		return nil, mark{}, err
	}
	var h header
	n, err := binary.Decode(body, binary.LittleEndian, &h)
	if err != nil || h.Round > math.MaxInt || h.History.Length > math.MaxInt64 {
		return nil, mark{}, errors.New("its header is invalid")
	}
	body = body[n:]
	var sections [len(h.Sizes)][]byte
	for i, size := range h.Sizes {
		if size > uint64(len(body)) || !bytes.HasPrefix(body[size:], padding(size)) {
			return nil, mark{}, errors.New("its sections do not fit it")
		}
		sections[i], body = body[:size], body[int(size)+len(padding(size)):]
	}
	if len(body) > 0 {
		return nil, mark{}, errors.New("its sections do not fill it")
	}
	s := &State{Round: int(h.Round), Run: append([]byte(nil), sections[0]...)}
	if s.Model, _, err = tensor.Decode(sections[1]); err != nil {
		return nil, mark{}, fmt.Errorf("its model: %w", err)
	}
	if s.Strategy, _, err = tensor.Decode(sections[2]); err != nil {
		return nil, mark{}, fmt.Errorf("its strategy's state: %w", err)
	}
	return s, h.History, nil
}

// verify checks the version and the checksum, and returns what lies between them.
func verify(data []byte) ([]byte, error) {
	if len(data) < preambleSize {
		return nil, fmt.Errorf("it has only %d bytes", len(data))
	}
	v := binary.LittleEndian.Uint32(data[len(magic):])
	if v == 0 || !bytes.HasPrefix(data, preamble(v)) {
		return nil, errors.New("it does not begin as a checkpoint does")
	}
	if v > version {
		return nil, fmt.Errorf("%w, in format %d, and this one reads up to format %d: upgrade to resume", errNewer, v, version)
	}
	end := len(data) - sha256.Size
	if end < preambleSize || sha256.Sum256(data[:end]) != [sha256.Size]byte(data[end:]) {
		return nil, errors.New("its checksum does not match")
	}
	return data[preambleSize:end], nil
}
