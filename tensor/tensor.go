// Package tensor holds the named arrays that make up a model, and reads and writes them as
// safetensors and .npz files.
//
// Wrap a Go slice with [New] and get one back with [Values]; neither copies.
package tensor

import (
	"bytes"
	"fmt"
	"slices"
	"unicode/utf8"
	"unsafe"
)

const (
	maxDims   = 32
	maxName   = 1024
	maxValues = 1 << 40
)

// A Tensor is a named array. An empty Shape is a single value, and a Shape with a 0 holds none.
type Tensor struct {
	Name  string
	DType DType
	Shape []int
	Data  []byte // row-major and little-endian
}

// New returns a tensor that shares its memory with values.
func New[T Element](name string, shape []int, values []T) Tensor {
	dtype := dtypeOf[T]()
	data := unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(values))), len(values)*dtype.Size())
	return Tensor{Name: name, DType: dtype, Shape: shape, Data: data}
}

// Zeros returns a tensor of zeros. An impossible shape gives one that fails [Check].
func Zeros(name string, dtype DType, shape []int) Tensor {
	n, _ := count(shape)
	words := make([]uint64, (n*dtype.Size()+7)/8) // aligned for every DType
	data := New("", nil, words).Data[:n*dtype.Size()]
	return Tensor{Name: name, DType: dtype, Shape: slices.Clone(shape), Data: data}
}

// Values returns t's elements as a slice that shares t's memory. T must match t's DType, and
// t.Data must be aligned for T, as it is in every tensor that this module hands out.
func Values[T Element](t Tensor) ([]T, error) {
	if want := dtypeOf[T](); t.DType != want {
		return nil, fmt.Errorf("tensor %q holds %s, not %s", t.Name, t.DType, want)
	}
	if t.Len() == 0 {
		return nil, nil
	}
	first := unsafe.Pointer(unsafe.SliceData(t.Data))
	if uintptr(first)%uintptr(t.DType.Size()) != 0 {
		return nil, fmt.Errorf("tensor %q is not aligned for %s: use its Clone", t.Name, t.DType)
	}
	return unsafe.Slice((*T)(first), t.Len()), nil
}

// Len returns the number of elements in t.Data.
func (t Tensor) Len() int {
	if t.DType.Size() == 0 {
		return 0
	}
	return len(t.Data) / t.DType.Size()
}

// Clone returns a copy of t that shares no memory with it.
func (t Tensor) Clone() Tensor {
	t.Shape = slices.Clone(t.Shape)
	t.Data = append(make([]byte, 0, (len(t.Data)+7)&^7), t.Data...)
	return t
}

// Equal reports whether t and u have the same name, type, shape and bytes.
func (t Tensor) Equal(u Tensor) bool {
	return t.Name == u.Name && t.DType == u.DType && slices.Equal(t.Shape, u.Shape) && bytes.Equal(t.Data, u.Data)
}

// String describes t without its values, so that printing a tensor never discloses them.
func (t Tensor) String() string {
	return fmt.Sprintf("%s %s%v", t.Name, t.DType, t.Shape)
}

// Check reports the first tensor whose name is empty or repeated, whose type is unknown, or
// whose data does not fill its shape.
func Check(tensors []Tensor) error {
	return check(tensors, func(i int) int { return len(tensors[i].Data) })
}

// check is [Check] for tensors whose data takes size(i) bytes, and may be yet to be read.
func check(tensors []Tensor, size func(i int) int) error {
	seen := make(map[string]bool, len(tensors))
	for i, t := range tensors {
		n, ok := count(t.Shape)
		switch {
		case t.Name == "" || len(t.Name) > maxName || !utf8.ValidString(t.Name):
			return fmt.Errorf("tensor %d needs a name of 1 to %d bytes of UTF-8", i, maxName)
		case seen[t.Name]:
			return fmt.Errorf("two tensors are named %q", t.Name)
		case t.DType.Size() == 0:
			return fmt.Errorf("tensor %q has the unsupported type %.40q", t.Name, t.DType)
		case !ok:
			return fmt.Errorf("tensor %q has an impossible shape: the limits are %d dimensions, none negative, and 2^40 values",
				t.Name, maxDims)
		case n*t.DType.Size() != size(i):
			return fmt.Errorf("tensor %q has %d bytes, but %s%v takes %d", t.Name, size(i), t.DType, t.Shape, n*t.DType.Size())
		}
		seen[t.Name] = true
	}
	return nil
}

// count returns the number of elements in shape, and whether the shape is within the limits.
func count(shape []int) (int, bool) {
	if len(shape) > maxDims {
		return 0, false
	}
	n := 1
	for _, d := range shape {
		if d < 0 || d > maxValues/n {
			return 0, false
		}
		n *= max(d, 1)
	}
	if slices.Contains(shape, 0) {
		return 0, true
	}
	return n, true
}
