package main

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/nfsa-fl/nfsa/charter"
	"github.com/nfsa-fl/nfsa/tensor"
)

// A Flower message as a charter's task. docs/spec/flower.md specifies the hashes.

const (
	runContext  = "nfsa v2 flower run\x00"
	taskContext = "nfsa v2 flower task\x00"
)

// An item is a value or a record, with the type that JSON would lose.
type item struct {
	Name  string `json:"name"`
	Kind  string `json:"kind"`
	Text  string `json:"text"`
	Items items  `json:"items"`
}

type items []item

func (all items) appendTo(b []byte) []byte {
	b = binary.LittleEndian.AppendUint64(b, uint64(len(all)))
	for _, it := range all {
		for _, field := range []string{it.Name, it.Kind, it.Text} {
			b = append(binary.LittleEndian.AppendUint64(b, uint64(len(field))), field...)
		}
		b = it.Items.appendTo(b)
	}
	return b
}

func (all items) table() map[string]any {
	table := make(map[string]any, len(all))
	for _, it := range all {
		table[it.Name] = it.value()
	}
	return table
}

// An opaque stands for a value that no charter can fix, and so equals none that one does.
type opaque string

func (it item) value() any {
	switch it.Kind {
	case "str":
		return it.Text
	case "bool":
		return it.Text == "1"
	case "int":
		if n, err := strconv.ParseInt(it.Text, 10, 64); err == nil {
			return n
		}
		return opaque(it.Text)
	case "float":
		if bits, err := strconv.ParseUint(it.Text, 16, 64); err == nil {
			return math.Float64frombits(bits)
		}
	}
	return opaque("of type " + it.Kind)
}

// A flowerRun is what a SuperLink has told one node of a run.
type flowerRun struct {
	RunID     uint64 `json:"run_id"`
	RunConfig items  `json:"run_config"`
}

// hashUnder refuses a run config that contradicts the charter.
func (r flowerRun) hashUnder(c *charter.Charter) ([]byte, error) {
	hash := sha256.Sum256(r.RunConfig.appendTo(binary.LittleEndian.AppendUint64([]byte(runContext), r.RunID)))
	err := c.CheckSettings(r.RunConfig.table())
	if breach, ok := errors.AsType[charter.Breach](err); ok {
		breach.Detail = "in the run config, " + breach.Detail
		err = breach
	}
	return hash[:], err
}

// A flowerTask is all of a message that a ClientApp will see.
type flowerTask struct {
	Header  items           `json:"header"`
	Records items           `json:"records"`
	Arrays  []tensor.Tensor `json:"arrays"` // the bytes of each array in Records, in order
}

// under returns the task without its hash. A MetricRecord could pass for the app's config, so even
// one that the charter lists must not contradict that.
func (f flowerTask) under(c *charter.Charter, model []tensor.Tensor) (charter.Task, error) {
	header := f.Header.table()
	task := charter.Task{Model: model, Weight: cmp.Or(fmt.Sprint(header["weight"]), `""`)}
	if query, is := header["query"].(string); is {
		task = charter.Task{Query: cmp.Or(query, `""`)}
	} else if header["squares"] != false {
		return task, charter.Breach{Term: "weighted-by", Detail: "the server asks for the squares of the weights too, which would reveal those of two sites"}
	}
	for _, record := range f.Records {
		switch {
		case record.Kind == "ConfigRecord":
			task.Configs = append(task.Configs, record.Items.table())
		case record.Kind == "MetricRecord":
			if err := c.CheckSettings(record.Items.table()); err != nil {
				return task, err
			}
			fallthrough
		case record.Name != header["model"]:
			task.Extras = append(task.Extras, record.Name)
		}
	}
	return task, nil
}

func (f flowerTask) hash(run []byte) [sha256.Size]byte {
	h := sha256.New()
	h.Write(f.Records.appendTo(f.Header.appendTo(append([]byte(taskContext), run...))))
	for _, array := range f.Arrays {
		h.Write(binary.LittleEndian.AppendUint64(nil, uint64(len(array.Data))))
		h.Write(array.Data)
	}
	return [sha256.Size]byte(h.Sum(nil))
}

// A prefix turns Flower's names for a list of arrays, 0, 1 and so on, into the charter's.
type prefix string

// prefixFor returns "arr_" if the charter's first model was the same list, saved by numpy.savez.
func prefixFor(c *charter.Charter, model []tensor.Tensor) prefix {
	if savez := prefix("arr_"); c.CheckModel(savez.add(model), false) == nil {
		return savez
	}
	return ""
}

func (p prefix) add(tensors []tensor.Tensor) []tensor.Tensor {
	tensors = slices.Clone(tensors)
	for i := range tensors {
		tensors[i].Name = string(p) + tensors[i].Name
	}
	return tensors
}

func (p prefix) cut(name string) string { return strings.TrimPrefix(name, string(p)) }
