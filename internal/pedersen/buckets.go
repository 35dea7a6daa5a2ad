package pedersen

import (
	"slices"

	"filippo.io/edwards25519"
)

// combine packs values, none of magnitude above most, into scalars, and returns the sum of each times its generator.
// This is Pippenger's bucket method. No branch depends on a value.
func combine(values []int32, most int64, width int) (*edwards25519.Point, error) {
	// A bound of 0 would give a grid an axis with nothing on it.
	return follow(plan(len(values), max(most, 1), width), values, width)
}

func follow(passes []pass, values []int32, width int) (*edwards25519.Point, error) {
	perScalar := scalarBits / width
	blocks := generators((len(values) + perScalar - 1) / perScalar)
	sums := make([][]extended, len(passes))
	spread(len(passes), func(jobs <-chan int) {
		var buckets []extended
		for i := range jobs {
			p := passes[i]
			buckets = slices.Grow(buckets[:0], p.buckets())[:p.buckets()]
			p.fill(buckets, values, perScalar, blocks)
			sums[i] = p.fold(buckets)
		}
	})

	// Horner's rule, from the highest window down to the lowest, which is at bit 0.
	total, above := identity, 0
	for i, p := range slices.Backward(passes) {
		for axis, w := range slices.Backward(p) {
			bit := w.place*width + int(w.shift)
			for range above - bit {
				total.add(&total)
			}
			total.add(&sums[i][axis])
			above = bit
		}
	}
	eighth, err := total.point()
	if err != nil {
		return nil, err
	}
	return eighth.MultByCofactor(eighth), nil
}

// fill sets each bucket to the sum of the generators whose pieces name it.
func (p pass) fill(buckets []extended, values []int32, perScalar int, blocks []*block) {
	for i := range buckets {
		buckets[i] = identity
	}
	for _, points := range blocks {
		digits := values[:min(len(values), blockSize*perScalar)]
		values = values[len(digits):]

		var cells [blockSize]int64
		for _, w := range slices.Backward(p) {
			for i := range cells {
				cells[i] *= 2*w.half + 1
				if at := i*perScalar + w.place; at < len(digits) {
					cells[i] += w.of(digits[at])
				}
			}
		}
		for i, cell := range cells[:(len(digits)+perScalar-1)/perScalar] {
			sign := cell >> 63
			buckets[(cell^sign)-sign].addNiels(&points[i], uint(sign&1))
		}
	}
}

// fold returns, for each window, the sum of the buckets, each times its place on that window's axis. It spoils the buckets.
func (p pass) fold(buckets []extended) []extended {
	sums := make([]extended, len(p))
	for axis, w := range p {
		// Row 0 holds only its positive half, so it gathers the columns. The other rows move up to follow it.
		half := int(w.half)
		columns, rows := buckets[:half+1], buckets[half:half+1]
		for middle := 2*half + 1; middle < len(buckets); middle += 2*half + 1 {
			row := buckets[middle]
			for d := 1; d <= half; d++ {
				left, right := &buckets[middle-d], &buckets[middle+d]
				row.add(left)
				row.add(right)
				left.negate()
				columns[d].add(left)
				columns[d].add(right)
			}
			rows = append(rows, row)
		}
		sums[axis], buckets = weigh(columns), rows
	}
	return sums
}

// weigh returns the sum of each point times its index.
func weigh(points []extended) extended {
	running, total := identity, identity
	for i := len(points) - 1; i > 0; i-- {
		running.add(&points[i])
		total.add(&running)
	}
	return total
}
