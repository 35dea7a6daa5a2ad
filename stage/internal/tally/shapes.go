// Package tally turns the reply to a query into integers whose sum gives the exact total of each
// value, and nothing else. docs/spec/sums.md specifies it.
package tally

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	// MaxValues is the most numbers in a reply. Each takes hundreds of bytes of an upload.
	MaxValues = 100_000
	// maxShapesSize is in bytes.
	maxShapesSize = 8 << 20
)

// The errors of a reply wrap one of these, which say nothing of its names, shapes or values.
var (
	ErrMisfit    = errors.New("its reply does not have the names and shapes of the sum")
	ErrNotFinite = errors.New("its reply holds a NaN or an infinity")
)

// A field is one tensor of a reply.
type field struct {
	Name  string `json:"name"`
	Shape []int  `json:"shape"`
	// dtype is known only to the server. A reply may have any.
	dtype tensor.DType
	size  int
}

// Shapes are the names and shapes that every reply to a query has. They never change.
type Shapes struct {
	fields []field // by name
	values int
	bytes  []byte
}

// ShapesOf returns the shapes of a reply, whose values it does not read.
func ShapesOf(like []tensor.Tensor) (*Shapes, error) {
	if err := tensor.Check(like); err != nil {
		return nil, err
	}
	s := new(Shapes)
	for _, t := range like {
		s.fields = append(s.fields, field{t.Name, append([]int{}, t.Shape...), t.DType, t.Len()})
		s.values += t.Len()
	}
	slices.SortFunc(s.fields, func(a, b field) int { return strings.Compare(a.Name, b.Name) })
	s.bytes, _ = json.Marshal(s.fields) // texts and integers always encode
	switch {
	case s.values == 0:
		return nil, errors.New("the reply has no numbers to sum")
	case s.values > MaxValues:
		return nil, errTooMany
	case len(s.bytes) > maxShapesSize:
		return nil, errTooLong
	}
	return s, nil
}

var (
	errTooMany = fmt.Errorf("the reply has more than %d numbers, which is the limit of one sum: split the query", MaxValues)
	errTooLong = fmt.Errorf("the reply's names and shapes take more than %d bytes: put its numbers into a few arrays", maxShapesSize)
)

// ParseShapes reads [Shapes.Bytes], which need not be trusted.
func ParseShapes(data []byte) (*Shapes, error) {
	if len(data) > maxShapesSize {
		return nil, errTooLong
	}
	malformed := errors.New("the shapes of the sum are malformed, or from a later release")
	var fields []field
	if json.Unmarshal(data, &fields) != nil {
		return nil, malformed
	}
	like, room := make([]tensor.Tensor, len(fields)), MaxValues
	for i, f := range fields {
		size := 1
		for _, d := range f.Shape {
			size = min(size*min(max(d, 0), MaxValues+1), MaxValues+1)
		}
		if room -= size; room < 0 {
			return nil, errTooMany
		}
		like[i] = tensor.Tensor{Name: f.Name, DType: tensor.Bool, Shape: f.Shape, Data: make([]byte, size)}
	}
	s, err := ShapesOf(like)
	if err == nil && !bytes.Equal(s.bytes, data) {
		return nil, malformed
	}
	return s, err
}

// Bytes returns the names and shapes, as they travel. The caller must not change them.
func (s *Shapes) Bytes() []byte { return s.bytes }

// Values returns the number of values in a reply.
func (s *Shapes) Values() int { return s.values }

// match returns a reply's tensors in the order of the fields.
func (s *Shapes) match(reply []tensor.Tensor) ([]tensor.Tensor, error) {
	if err := tensor.Check(reply); err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMisfit, err)
	}
	ordered := make([]tensor.Tensor, len(s.fields))
	for _, t := range reply {
		i, known := slices.BinarySearchFunc(s.fields, t.Name, func(f field, name string) int { return strings.Compare(f.Name, name) })
		switch {
		case !known:
			return nil, fmt.Errorf("%w: it has %q, and the sum does not", ErrMisfit, t.Name)
		case !slices.Equal(t.Shape, s.fields[i].Shape):
			return nil, fmt.Errorf("%w: %q has the shape %v, and the sum has %v", ErrMisfit, t.Name, t.Shape, s.fields[i].Shape)
		}
		ordered[i] = t
	}
	for i, f := range s.fields {
		if ordered[i].Name == "" {
			return nil, fmt.Errorf("%w: it lacks %q", ErrMisfit, f.Name)
		}
	}
	return ordered, nil
}

// read returns a reply's tensors in order, and all their values, rounded to float64.
func (s *Shapes) read(reply []tensor.Tensor) ([]tensor.Tensor, []float64, error) {
	ordered, err := s.match(reply)
	if err != nil {
		return nil, nil, err
	}
	values := make([]float64, s.values)
	rest := values
	for _, t := range ordered {
		own := rest[:t.ReadFloats(rest, 0)]
		var full uint64 // has the bit above an exponent set, once one of those is all ones
		for _, x := range own {
			full |= math.Float64bits(x)<<1>>53 + 1
		}
		if full>>11 != 0 {
			return nil, nil, fmt.Errorf("%w, in %q", ErrNotFinite, t.Name)
		}
		rest = rest[len(own):]
	}
	return ordered, values, nil
}

// Flatten returns all values of a reply in one row, for a sum with noise.
func (s *Shapes) Flatten(reply []tensor.Tensor) ([]float64, error) {
	_, values, err := s.read(reply)
	return values, err
}

// Unflatten undoes [Shapes.Flatten]. The tensors are float64, and share the memory of values.
func (s *Shapes) Unflatten(values []float64) []tensor.Tensor {
	tensors := make([]tensor.Tensor, len(s.fields))
	for i, f := range s.fields {
		tensors[i], values = tensor.New(f.Name, slices.Clone(f.Shape), values[:f.size]), values[f.size:]
	}
	return tensors
}
