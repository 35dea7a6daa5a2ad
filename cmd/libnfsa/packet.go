package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strconv"
	"strings"
	"sync"

	"github.com/nfsa-fl/nfsa/tensor"
)

// A packet holds a call's arguments or its results: a JSON header, and the buffers that the
// header names by their index.
type packet struct {
	header  []byte
	buffers [][]byte
}

type header struct {
	Values  json.RawMessage        `json:"values,omitempty"`
	Bytes   map[string]int         `json:"bytes,omitempty"`
	Tensors map[string][]tensorRef `json:"tensors,omitempty"`
	Handles map[string]handle      `json:"handles,omitempty"` // in arguments, handles are among the Values
	Error   string                 `json:"error,omitempty"`
	Told    string                 `json:"told,omitempty"` // all that a server may hear of Error, if not all of it
	Panic   string                 `json:"panic,omitempty"`
}

type tensorRef struct {
	Name   string       `json:"name"`
	DType  tensor.DType `json:"dtype"`
	Shape  []int        `json:"shape,omitempty"`
	Buffer int          `json:"buffer"`
}

func failure(h header) packet {
	text, _ := json.Marshal(h) // strings always encode
	return packet{header: text}
}

// unpack fills the struct that dst points to. A keyword without a field is an error.
func (p packet) unpack(dst any) error {
	var h header
	if err := json.Unmarshal(p.header, &h); err != nil {
		return err
	}
	values := json.NewDecoder(bytes.NewReader(h.Values))
	values.DisallowUnknownFields()
	if err := values.Decode(dst); err != nil {
		return err
	}

	fields := reflect.ValueOf(dst).Elem()
	for name, i := range h.Bytes {
		if err := set(fields, name, p.buffers[i]); err != nil {
			return err
		}
	}
	for name, refs := range h.Tensors {
		tensors := make([]tensor.Tensor, len(refs))
		for i, r := range refs {
			tensors[i] = tensor.Tensor{Name: r.Name, DType: r.DType, Shape: r.Shape, Data: p.buffers[r.Buffer]}
		}
		if err := errors.Join(tensor.Check(tensors), set(fields, name, tensors)); err != nil {
			return err
		}
	}
	return nil
}

func set[T any](fields reflect.Value, name string, value T) error {
	field, ok := fieldsOf(fields.Type())[name]
	if !ok || field.Type != reflect.TypeFor[T]() {
		return fmt.Errorf("no argument %q takes %T", name, value)
	}
	fields.FieldByIndex(field.Index).Set(reflect.ValueOf(value))
	return nil
}

// pack is the inverse of unpack. If it fails, it releases the handles in src.
func pack(src any) (packet, error) {
	var p packet
	add := func(buffer []byte) int {
		p.buffers = append(p.buffers, buffer)
		return len(p.buffers) - 1
	}
	h := header{Bytes: map[string]int{}, Tensors: map[string][]tensorRef{}, Handles: map[string]handle{}}
	values := map[string]any{}
	fields := reflect.ValueOf(src)
	for name, field := range fieldsOf(fields.Type()) {
		switch value := fields.FieldByIndex(field.Index).Interface().(type) {
		case []byte:
			h.Bytes[name] = add(value)
		case []tensor.Tensor:
			refs := make([]tensorRef, len(value))
			for i, t := range value {
				refs[i] = tensorRef{t.Name, t.DType, t.Shape, add(t.Data)}
			}
			h.Tensors[name] = refs
		case handle:
			h.Handles[name] = value
		default:
			values[name] = value
		}
	}

	var err error
	if h.Values, err = json.Marshal(values); err != nil {
		for _, held := range h.Handles {
			release(held)
		}
		return packet{}, err
	}
	p.header, err = json.Marshal(h)
	return p, err
}

var knownFields sync.Map // of fieldsOf, by type

// fieldsOf returns those of a struct's fields that have a JSON name, embedded ones included.
func fieldsOf(t reflect.Type) map[string]reflect.StructField {
	known, _ := knownFields.Load(t)
	fields, ok := known.(map[string]reflect.StructField)
	if ok {
		return fields
	}
	fields = map[string]reflect.StructField{}
	for _, f := range reflect.VisibleFields(t) {
		if name, _, _ := strings.Cut(f.Tag.Get("json"), ","); name != "" && name != "-" {
			fields[name] = f
		}
	}
	knownFields.Store(t, fields)
	return fields
}

// metrics is an argument whose values may be NaN or infinite. JSON has no such numbers, so
// Python sends them as strings.
type metrics map[string]float64

func (m *metrics) UnmarshalJSON(data []byte) error {
	var texts map[string]json.RawMessage
	if err := json.Unmarshal(data, &texts); err != nil {
		return err
	}
	*m = make(metrics, len(texts))
	for name, text := range texts {
		value, err := strconv.ParseFloat(strings.Trim(string(text), `"`), 64)
		if err != nil {
			return fmt.Errorf("metric %q is not a number", name)
		}
		(*m)[name] = value
	}
	return nil
}
