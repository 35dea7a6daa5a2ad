// Package scalar handles the values of a trainers' config, in which 1 is not 1.0.
package scalar

import (
	"strconv"
	"strings"
)

// Widen returns an int as an int64, a float32 as a float64, and any other value as it is.
func Widen(value any) any {
	switch v := value.(type) {
	case int:
		return int64(v)
	case float32:
		return float64(v)
	}
	return value
}

// Float writes x so that it cannot be taken for an integer.
func Float(x float64) string {
	text := strconv.FormatFloat(x, 'g', -1, 64)
	if strings.ContainsAny(text, ".eIN") { // Inf and NaN need no point
		return text
	}
	return text + ".0"
}
