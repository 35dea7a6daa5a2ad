package fl

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/nfsa-fl/nfsa/internal/scalar"
)

// Config holds the settings that a server passes on to trainers, such as a learning rate.
// Values are bool, string, int64 or float64; a server may give an int or a float32 as well.
type Config map[string]any

// Float returns the number at key, or fallback if there is none.
func (c Config) Float(key string, fallback float64) (float64, error) {
	if n, ok := scalar.Widen(c[key]).(int64); ok {
		return float64(n), nil
	}
	return lookup(c, key, fallback, "a number")
}

// Int returns the whole number at key, or fallback if there is none.
func (c Config) Int(key string, fallback int) (int, error) {
	n, err := lookup(c, key, int64(fallback), "a whole number")
	return int(n), err
}

// String returns the text at key, or fallback if there is none.
func (c Config) String(key, fallback string) (string, error) {
	return lookup(c, key, fallback, "text")
}

// Bool returns the truth value at key, or fallback if there is none.
func (c Config) Bool(key string, fallback bool) (bool, error) {
	return lookup(c, key, fallback, "true or false")
}

func lookup[T any](c Config, key string, fallback T, want string) (T, error) {
	value, ok := c[key]
	if !ok {
		return fallback, nil
	}
	typed, ok := scalar.Widen(value).(T)
	if !ok {
		return fallback, fmt.Errorf("config value %q is %#v: it must be %s", key, value, want)
	}
	return typed, nil
}

// changesTo describes each key whose value differs in next.
func (c Config) changesTo(next Config) (changes []string) {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(c)), maps.Keys(next))
	slices.Sort(keys)
	for _, key := range slices.Compact(keys) {
		if before, after := scalar.Widen(c[key]), scalar.Widen(next[key]); before != after {
			changes = append(changes, fmt.Sprintf("%s from %v to %v", key, cmp.Or[any](before, "unset"), cmp.Or[any](after, "unset")))
		}
	}
	return changes
}

// encode returns c as it goes into a task.
func (c Config) encode() (json.RawMessage, error) {
	encoded, err := c.MarshalJSON()
	if len(encoded) > maxConfigBytes {
		return nil, fmt.Errorf("the config has %d bytes, and the limit is %d", len(encoded), maxConfigBytes)
	}
	return encoded, err
}

// MarshalJSON writes every float with a point or an exponent, so that 1.0 reaches a trainer as
// a float and 1 as an integer.
func (c Config) MarshalJSON() ([]byte, error) {
	values := make(map[string]any, len(c))
	for key, value := range c {
		switch v := scalar.Widen(value).(type) {
		case bool, string, int64:
			values[key] = v
		case float64:
			if math.IsNaN(v) || math.IsInf(v, 0) {
				return nil, fmt.Errorf("config value %q is %v: it must be finite", key, v)
			}
			values[key] = json.Number(scalar.Float(v))
		default:
			return nil, fmt.Errorf("config value %q is a %T: use a bool, a string, an int or a float64", key, value)
		}
	}
	return json.Marshal(values)
}

// UnmarshalJSON reads a number as a float64 if it has a point or an exponent, and otherwise as
// an int64.
func (c *Config) UnmarshalJSON(data []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	values := map[string]any{}
	if err := decoder.Decode(&values); err != nil {
		return err
	}
	for key, value := range values {
		var err error
		switch v := value.(type) {
		case bool, string:
		case json.Number:
			if strings.ContainsAny(v.String(), ".eE") {
				values[key], err = v.Float64()
			} else {
				values[key], err = v.Int64()
			}
		default:
			return fmt.Errorf("config value %q must be a bool, a string or a number", key)
		}
		if err != nil {
			return fmt.Errorf("config value %q: %w", key, err)
		}
	}
	*c = values
	return nil
}
