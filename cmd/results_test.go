//go:build unix

package cmd_test

import (
	"encoding/json"
	"fmt"
	"math"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/nfsa-fl/nfsa/tensor"
)

// history DIR KEY... prints a line of those values for each round, with - for a missing one.
func history(ts *testscript.TestScript, args []string) {
	for line := range strings.Lines(ts.ReadFile(filepath.Join(args[0], "history.jsonl"))) {
		var round map[string]json.RawMessage
		ts.Check(json.Unmarshal([]byte(line), &round))
		var values []string
		for _, key := range args[1:] {
			if value, ok := round[key]; ok {
				values = append(values, strings.Trim(string(value), `"`))
			} else {
				values = append(values, "-")
			}
		}
		fmt.Fprintln(ts.Stdout(), strings.Join(values, " "))
	}
}

// agree TOLERANCE DIR DIR compares two runs' models in every weight.
func agree(ts *testscript.TestScript, args []string) {
	got, want := weights(ts, args[1]), weights(ts, args[2])
	if len(got) == 0 || len(got) != len(want) {
		ts.Fatalf("the models have %d and %d tensors", len(got), len(want))
	}
	for name := range want {
		compare(ts, name, got[name], want[name], number(ts, args[0]))
	}
}

// holds TOLERANCE DIR TENSOR VALUE... checks one tensor of a run's model.
func holds(ts *testscript.TestScript, args []string) {
	var want []float32
	for _, text := range args[3:] {
		want = append(want, float32(number(ts, text)))
	}
	compare(ts, args[2], weights(ts, args[1])[args[2]], want, number(ts, args[0]))
}

func weights(ts *testscript.TestScript, dir string) map[string][]float32 {
	model, err := tensor.Load(ts.MkAbs(filepath.Join(dir, "model.safetensors")))
	ts.Check(err)
	values := map[string][]float32{}
	for _, t := range model {
		values[t.Name], err = tensor.Values[float32](t)
		ts.Check(err)
	}
	return values
}

func compare(ts *testscript.TestScript, name string, got, want []float32, tolerance float64) {
	if len(got) != len(want) {
		ts.Fatalf("%s has %d values, not %d", name, len(got), len(want))
	}
	for i := range want {
		if !(math.Abs(float64(got[i])-float64(want[i])) <= tolerance) {
			ts.Fatalf("%s[%d] is %v, not %v", name, i, got[i], want[i])
		}
	}
}

func number(ts *testscript.TestScript, text string) float64 {
	x, err := strconv.ParseFloat(text, 64)
	ts.Check(err)
	return x
}
