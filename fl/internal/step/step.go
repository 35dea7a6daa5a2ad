// Package step rounds a tensor's change to 4 bits a value, and adds such a step to the tensor with
// the same result on every processor. docs/spec/wire.md describes the format.
//
// A scale has 8 significant bits and a code 4, so their product is exact, and it makes no
// difference whether a processor fuses it with the addition.
package step

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/nfsa-fl/nfsa/tensor"
)

const (
	block     = 256 // values that share a scale
	scaleSize = 2   // a bfloat16
	zero      = 8   // the code of no change

	// Between these, a scale times a code is a normal float32.
	leastScale = 0x1p-126
	mostScale  = 0x1p120
)

type float interface{ float32 | float64 }

// Size returns the bytes of a step of so many values.
func Size(values int) int { return (values+block-1)/block*scaleSize + (values+1)/2 }

// Add adds a step, which need not be trusted, to t in place. After an error t is of no use.
func Add(t tensor.Tensor, step []byte) error {
	if !t.DType.IsFloat() || len(step) != Size(t.Len()) {
		return fmt.Errorf("a step of %d bytes does not fit tensor %v", len(step), t)
	}
	direct, _ := tensor.Values[float32](t)
	for at := 0; at < t.Len(); at += block {
		n := min(block, t.Len()-at)
		piece := step[Size(at):][:Size(n)]
		if size := math.Abs(float64(scaleOf(piece))); size != 0 && !(size >= leastScale && size <= mostScale) {
			return fmt.Errorf("a step of tensor %q has the scale %g, which is out of range", t.Name, scaleOf(piece))
		}
		if direct != nil {
			add32(direct[at:at+n], piece)
		} else {
			addAny(t, at, piece)
		}
	}
	return nil
}

func scaleOf(piece []byte) float32 {
	return math.Float32frombits(uint32(binary.LittleEndian.Uint16(piece)) << 16)
}

// levels returns what each code of a block adds.
func levels(piece []byte) (table [16]float32) {
	scale := scaleOf(piece)
	for code := range table {
		table[code] = scale * float32(code-zero)
	}
	return table
}

// add32 is addAny for aligned float32. Rounding their sum twice gives what rounding it once does.
func add32(values []float32, piece []byte) {
	table, codes := levels(piece), piece[scaleSize:]
	for len(values) >= 4 && len(codes) >= 2 {
		a, b := values[0]+table[codes[0]&15], values[1]+table[codes[0]>>4]
		c, d := values[2]+table[codes[1]&15], values[3]+table[codes[1]>>4]
		if all := a + b + c + d; all-all != 0 { // one of them may not be finite
			break
		}
		values[0], values[1], values[2], values[3] = a, b, c, d
		values, codes = values[4:], codes[2:]
	}
	for i, x := range values {
		values[i] = plus(x, table[codes[i/2]>>(i%2*4)&15])
	}
}

func plus(x, change float32) float32 {
	const exponent = 0x7f800000
	sum := x + change
	switch bits := math.Float32bits(sum); {
	case bits&exponent != exponent:
		return sum
	case math.Float32bits(x)&exponent != exponent:
		return math.Float32frombits(bits - 1) // the largest of its sign
	}
	return x
}

// addAny adds one block, from index at. A value that is not finite keeps its bits, since
// processors differ in what they make of a NaN.
func addAny(t tensor.Tensor, at int, piece []byte) {
	var buffer [block]float64
	values := buffer[:t.ReadFloats(buffer[:], at)]
	table, codes, largest, from := levels(piece), piece[scaleSize:], t.DType.Largest(), 0
	for i, x := range values {
		sum := x + float64(table[codes[i/2]>>(i%2*4)&15])
		switch {
		case math.Abs(sum) <= largest:
			values[i] = sum
		case finite(x):
			values[i] = math.Copysign(largest, sum)
		default:
			t.WriteFloats(values[from:i], at+from)
			from = i + 1
		}
	}
	t.WriteFloats(values[from:], at+from)
}

func finite[T float](x T) bool { return math.Abs(float64(x)) <= math.MaxFloat64 }
