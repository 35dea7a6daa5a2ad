package tensor_test

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/nfsa-fl/nfsa/tensor"
)

var dtypes = []tensor.DType{
	tensor.Bool, tensor.Int8, tensor.Int16, tensor.Int32, tensor.Int64,
	tensor.Uint8, tensor.Uint16, tensor.Uint32, tensor.Uint64,
	tensor.Float16, tensor.BFloat16, tensor.Float32, tensor.Float64,
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got error %v, want one with %q", err, want)
	}
}

func TestNewAndValuesShareMemoryAndCloneDoesNot(t *testing.T) {
	values := []int16{1, -2}
	original := tensor.New("w", []int{2}, values)
	clone := original.Clone()
	if !clone.Equal(original) || original.DType != tensor.Int16 || string(original.Data) != "\x01\x00\xfe\xff" {
		t.Fatalf("%v holds %x", original, original.Data)
	}
	view, err := tensor.Values[int16](original)
	if err != nil {
		t.Fatal(err)
	}
	view[0], original.Shape[0] = 9, 5
	if values[0] != 9 || clone.Data[0] != 1 || clone.Shape[0] != 2 {
		t.Errorf("values %v, clone %v with %x", values, clone, clone.Data)
	}
}

func TestValuesRefusesWrongTypeAndMisalignment(t *testing.T) {
	w := tensor.Zeros("w", tensor.Float32, []int{3})
	_, err := tensor.Values[int32](w)
	wantError(t, err, "holds float32, not int32")
	w.Data = w.Data[1:9]
	_, err = tensor.Values[float32](w)
	wantError(t, err, "not aligned")
	if values, err := tensor.Values[float32](w.Clone()); err != nil || len(values) != 2 {
		t.Errorf("the clone gives %v, %v", values, err)
	}
}

func TestPrintingHidesValues(t *testing.T) {
	w := tensor.New("w", []int{1}, []uint8{77})
	if got := fmt.Sprintf("%v %+v", w, []tensor.Tensor{w}); got != "w uint8[1] [w uint8[1]]" {
		t.Error(got)
	}
}

func TestCheck(t *testing.T) {
	good := []tensor.Tensor{tensor.Zeros("scalar", tensor.Bool, nil), tensor.Zeros("empty", tensor.Float64, []int{4, 0})}
	if err := tensor.Check(good); err != nil || good[0].Len() != 1 || good[1].Len() != 0 {
		t.Fatal(err, good)
	}
	for _, c := range []struct {
		bad  tensor.Tensor
		want string
	}{
		{tensor.Zeros("", tensor.Int8, nil), "needs a name"},
		{tensor.Zeros("\xff", tensor.Int8, nil), "needs a name"},
		{good[0], `two tensors are named "scalar"`},
		{tensor.Zeros("w", "complex64", nil), "unsupported type"},
		{tensor.Zeros("w", tensor.Int8, []int{-1}), "impossible shape"},
		{tensor.Zeros("w", tensor.Int8, []int{math.MaxInt, math.MaxInt, 0}), "impossible shape"},
		{tensor.Zeros("w", tensor.Int8, make([]int, 33)), "impossible shape"},
		{tensor.New("w", []int{3}, []float32{1, 2}), "has 8 bytes, but float32[3] takes 12"},
	} {
		wantError(t, tensor.Check(append(slices.Clip(good), c.bad)), c.want)
	}
}

func TestMatch(t *testing.T) {
	a, b := tensor.Zeros("a", tensor.Float32, []int{2, 3}), tensor.Zeros("b", tensor.Int64, nil)
	model := []tensor.Tensor{a, b}
	if got, err := tensor.Match([]tensor.Tensor{b, a}, model); err != nil || !slices.EqualFunc(got, model, tensor.Tensor.Equal) {
		t.Errorf("got %v, %v", got, err)
	}
	for want, tensors := range map[string][]tensor.Tensor{
		`"b" is missing`:                    {a},
		`"c" is not in the model`:           {a, b, tensor.Zeros("c", tensor.Bool, nil)},
		"shape [3 2], the model has [2 3]":  {tensor.Zeros("a", tensor.Float32, []int{3, 2}), b},
		"is float64, the model has float32": {tensor.Zeros("a", tensor.Float64, []int{2, 3}), b},
		`two tensors are named "a"`:         {a, a, b},
	} {
		_, err := tensor.Match(tensors, model)
		wantError(t, err, want)
	}
}
