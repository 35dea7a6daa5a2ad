package tensor

import (
	"bufio"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
)

// trusted is how many bytes are reserved on the mere word of a pipe's header.
const trusted = 16 << 20

// contents is the checked header of a safetensors file whose values are yet to be read.
type contents struct {
	entries []entry
	size    int64 // of the values
	piped   bool  // so nothing shows that they are there
}

// readContents reads the header of a file of size bytes, which may be unknownSize.
func readContents(in *bufio.Reader, size int64) (contents, error) {
	prefix, _ := in.Peek(lengthSize) // recognize has seen it
	length := min(binary.LittleEndian.Uint64(prefix), maxHeader)
	start, err := io.ReadAll(io.LimitReader(in, lengthSize+int64(length)))
	if err != nil {
		return contents{}, err
	}
	entries, _, _, err := splitHeader(start)
	c := contents{entries: entries, size: size - int64(len(start)), piped: size == unknownSize}
	if c.piped {
		c.size = 0
		for _, e := range entries {
			c.size = max(c.size, int64(e.end))
		}
	}
	if err == nil {
		err = checkCoverage(entries, int(c.size))
	}
	if err == nil {
		err = check(c.hollow(), func(i int) int { return entries[i].end - entries[i].begin })
	}
	if err != nil {
		return contents{}, fmt.Errorf("invalid safetensors: %w", err)
	}
	return c, nil
}

// hollow returns the tensors without their Data.
func (c contents) hollow() []Tensor {
	tensors := make([]Tensor, len(c.entries))
	for i, e := range c.entries {
		tensors[i] = Tensor{Name: e.name, DType: e.dtype, Shape: e.shape}
	}
	return tensors
}

// read returns the tensors in the header's order. Each goes straight into memory of its own, which
// is aligned however the file is laid out.
func (c contents) read(in *bufio.Reader) ([]Tensor, error) {
	tensors, places := c.hollow(), make([]int, len(c.entries))
	for i := range places {
		places[i] = i
	}
	slices.SortFunc(places, func(i, j int) int { return cmp.Compare(c.entries[i].begin, c.entries[j].begin) })
	for _, i := range places {
		var err error
		if tensors[i].Data, err = c.values(in, c.entries[i]); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return nil, fmt.Errorf("invalid safetensors: it is cut short inside tensor %.80q", tensors[i].Name)
		} else if err != nil {
			return nil, err
		}
	}
	if _, err := in.ReadByte(); err == nil {
		return nil, errors.New("invalid safetensors: the last bytes belong to no tensor")
	}
	return tensors, nil
}

// values reads e's. A pipe must have sent a quarter as many bytes before it gets the room for them.
func (c contents) values(in io.Reader, e entry) ([]byte, error) {
	var early []byte
	if size := e.end - e.begin; c.piped && size > trusted && size/4 > e.begin {
		var err error
		if early, err = io.ReadAll(io.LimitReader(in, int64(size/4))); err != nil || len(early) < size/4 {
			return nil, cmp.Or(err, io.EOF)
		}
	}
	data := Zeros(e.name, e.dtype, e.shape).Data
	_, err := io.ReadFull(in, data[copy(data, early):])
	return data, err
}
