package pedersen

import (
	"math"
	"math/bits"
	"slices"
)

// A window is a signed piece of the digit at one place of every scalar. Windows follow the digits, so the bits
// between the bound and the width cost nothing.
type window struct {
	place int   // of the digit in its scalar
	shift uint  // of the piece in its digit
	half  int64 // no piece has a larger magnitude

	bias, mask, offset int64
}

// of returns the window's piece of a value.
func (w *window) of(value int32) int64 { return (int64(value)+w.bias)>>(w.shift&63)&w.mask - w.offset }

// A pass adds each generator to one bucket. The buckets form a grid with an axis for each window, from -half to half.
// Opposite cells share a bucket, and bucket 0 takes the generators whose pieces are all zero.
type pass []window

func (p pass) buckets() int {
	cells := int64(1)
	for _, w := range p {
		cells = min(cells*(2*w.half+1), 2*maxBuckets+1)
	}
	return int(cells/2 + 1)
}

const (
	// A bucket has 128 bytes. Beyond this many, the cache misses cost more than the fewer passes save.
	maxBuckets = 1 << 13

	// What it costs, in field multiplications, to add a generator to a bucket and to fold a bucket into the result.
	generatorCost, bucketCost = 8, 22
)

// plan returns the cheapest passes over count values of magnitude at most most, with their windows in rising order.
// It is given only what is public.
func plan(count int, most int64, width int) []pass {
	perScalar := scalarBits / width
	scalars, length := (count+perScalar-1)/perScalar, bits.Len64(uint64(most))+1
	var best []pass
	least := math.MaxInt
	for size := min(length, bits.Len(maxBuckets)); size >= 2; size-- {
		windows := cut(min(count, perScalar), most, uint(size))
		for axes := 1; axes <= len(windows) && windows[:axes].buckets() <= maxBuckets; axes++ {
			cost, fits := 0, true
			for p := range slices.Chunk(windows, axes) {
				cost += scalars*generatorCost + p.buckets()*bucketCost
				fits = fits && p.buckets() <= maxBuckets
			}
			if fits && cost < least {
				best, least = slices.Collect(slices.Chunk(windows, axes)), cost
			}
		}
	}
	return best
}

// cut splits the digit at each place into pieces of size bits, from -2^(size-1) up, and a last piece that takes the rest.
func cut(places int, most int64, size uint) pass {
	var digit pass
	w, half := window{}, int64(1)<<(size-1)
	for ; (most+w.bias)>>w.shift > half; w.shift += size {
		w.bias += half << w.shift
		digit = append(digit, window{shift: w.shift, half: half, bias: w.bias, mask: 2*half - 1, offset: half})
	}
	// The bias is at least half of the last piece's unit, so no negative value reaches further than most does.
	w.half, w.mask = (most+w.bias)>>w.shift, -1
	digit = append(digit, w)

	windows := make(pass, 0, places*len(digit))
	for place := range places {
		for _, w := range digit {
			w.place = place
			windows = append(windows, w)
		}
	}
	return windows
}
