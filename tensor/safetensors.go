package tensor

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"unicode/utf8"
	"unsafe"
)

const (
	metadataKey = "__metadata__"
	lengthSize  = 8        // the header's length comes first, as a uint64
	maxHeader   = 16 << 20 // room for over 100,000 tensors
)

var safetensorsCodes = map[DType]string{
	Bool: "BOOL", Int8: "I8", Int16: "I16", Int32: "I32", Int64: "I64",
	Uint8: "U8", Uint16: "U16", Uint32: "U32", Uint64: "U64",
	Float16: "F16", BFloat16: "BF16", Float32: "F32", Float64: "F64",
}

// Encode returns tensors in the safetensors format, as pieces to write one after another: the
// header, then each tensor's Data itself, uncopied. The header lists the tensors in the caller's
// order. The data goes by falling element size, which aligns every tensor without padding.
func Encode(tensors []Tensor, metadata map[string]string) ([][]byte, error) {
	if err := Check(tensors); err != nil {
		return nil, err
	}
	pieces := make([][]byte, 1, 1+len(tensors))
	begins := make([]int, len(tensors))
	offset := 0
	for size := 8; size > 0; size /= 2 {
		for i, t := range tensors {
			if t.DType.Size() == size {
				pieces = append(pieces, t.Data)
				begins[i] = offset
				offset += len(t.Data)
			}
		}
	}

	header := append(make([]byte, lengthSize, 64+96*len(tensors)), '{')
	if len(metadata) > 0 {
		for _, key := range slices.Sorted(maps.Keys(metadata)) {
			if !utf8.ValidString(key) || !utf8.ValidString(metadata[key]) {
				return nil, fmt.Errorf("metadata %.40q is not UTF-8", key)
			}
		}
		header = appendJSON(append(header, `"`+metadataKey+`":`...), metadata)
	}
	for i, t := range tensors {
		if t.Name == metadataKey {
			return nil, fmt.Errorf("safetensors reserves the name %q: rename that tensor", t.Name)
		}
		if i > 0 || len(metadata) > 0 {
			header = append(header, ',')
		}
		header = append(appendJSON(header, t.Name), `:{"dtype":"`...)
		header = append(header, safetensorsCodes[t.DType]...)
		header = appendInts(append(header, `","shape":`...), t.Shape...)
		header = appendInts(append(header, `,"data_offsets":`...), begins[i], begins[i]+len(t.Data))
		header = append(header, '}')
	}
	header = append(header, '}')
	for len(header)%8 != 0 {
		header = append(header, ' ')
	}
	length := len(header) - lengthSize
	if length > maxHeader {
		return nil, fmt.Errorf("the names and metadata take %d bytes, over the limit of %d", length, maxHeader)
	}
	binary.LittleEndian.PutUint64(header, uint64(length))
	pieces[0] = header
	return pieces, nil
}

func appendJSON[T string | map[string]string](dst []byte, v T) []byte {
	text, _ := json.Marshal(v) // cannot fail for these types
	return append(dst, text...)
}

func appendInts(dst []byte, values ...int) []byte {
	dst = append(dst, '[')
	for i, v := range values {
		if i > 0 {
			dst = append(dst, ',')
		}
		dst = strconv.AppendInt(dst, int64(v), 10)
	}
	return append(dst, ']')
}

// Decode reads the safetensors format, and returns the tensors in the header's order with the
// metadata. The tensors are views into data, except that a misaligned one is copied.
//
// It refuses a header over 16 MiB, a repeated key, and data that the tensors do not cover exactly
// once.
func Decode(data []byte) ([]Tensor, map[string]string, error) {
	tensors, metadata, err := decode(data)
	if err != nil {
		return nil, nil, fmt.Errorf("invalid safetensors: %w", err)
	}
	return tensors, metadata, nil
}

// splitHeader parses the header at the start of data, and returns what follows it.
func splitHeader(data []byte) (entries []entry, metadata map[string]string, rest []byte, err error) {
	if len(data) < lengthSize {
		return nil, nil, nil, fmt.Errorf("only %d bytes", len(data))
	}
	length := binary.LittleEndian.Uint64(data)
	data = data[lengthSize:]
	if length > maxHeader {
		return nil, nil, nil, fmt.Errorf("the header claims %d bytes, over the limit of %d", length, maxHeader)
	}
	if int(length) > len(data) {
		return nil, nil, nil, errors.New("it is cut short inside the header")
	}
	entries, metadata, err = parseHeader(data[:length])
	return entries, metadata, data[length:], err
}

func decode(data []byte) ([]Tensor, map[string]string, error) {
	entries, metadata, data, err := splitHeader(data)
	if err != nil {
		return nil, nil, err
	}
	if err := checkCoverage(entries, len(data)); err != nil {
		return nil, nil, err
	}
	tensors := make([]Tensor, len(entries))
	for i, e := range entries {
		t := Tensor{Name: e.name, DType: e.dtype, Shape: e.shape, Data: data[e.begin:e.end:e.end]}
		if uintptr(unsafe.Pointer(unsafe.SliceData(t.Data)))%uintptr(t.DType.Size()) != 0 {
			t = t.Clone()
		}
		tensors[i] = t
	}
	return tensors, metadata, Check(tensors)
}

// checkCoverage requires each of size bytes to belong to exactly one entry.
func checkCoverage(entries []entry, size int) error {
	byOffset := func(a, b entry) int { return cmp.Or(cmp.Compare(a.begin, b.begin), cmp.Compare(a.end, b.end)) }
	if !slices.IsSortedFunc(entries, byOffset) {
		entries = slices.Clone(entries)
		slices.SortFunc(entries, byOffset)
	}
	covered := 0
	for _, e := range entries {
		switch {
		case e.begin < covered:
			return fmt.Errorf("tensor %.80q overlaps another", e.name)
		case e.begin > covered:
			return fmt.Errorf("%d bytes before tensor %.80q belong to no tensor", e.begin-covered, e.name)
		case e.end > size:
			return fmt.Errorf("it is cut short: tensor %.80q ends at byte %d of %d", e.name, e.end, size)
		}
		covered = e.end
	}
	if covered != size {
		return fmt.Errorf("the last %d bytes belong to no tensor", size-covered)
	}
	return nil
}
