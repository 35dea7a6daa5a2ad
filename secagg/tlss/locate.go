package tlss

import "slices"

// locate returns the points at which word is off the nearest polynomial of
// degree below threshold. It returns none if that takes more than half of the
// spare points, since the nearest polynomial then need not be the right one.
func (f field) locate(points []int, word []uint64, threshold int) []int {
	// Syndrome k is the sum of weight*value*point^k. It is zero for a codeword,
	// so what remains is a sum of powers of the faulty points.
	syndromes := make([]uint64, len(points)-threshold)
	for j, weight := range f.barycentric(points) {
		term := f.Mul(weight, word[j])
		for k := range syndromes {
			syndromes[k] = f.plus(syndromes[k], term)
			term = f.Mul(term, uint64(points[j]))
		}
	}
	locator := f.recurrence(syndromes)
	var faults []int
	for _, x := range points {
		var value uint64
		for _, c := range locator {
			value = f.plus(f.Mul(value, uint64(x)), c)
		}
		if value == 0 {
			faults = append(faults, x)
		}
	}
	if len(faults) != len(locator)-1 || 2*len(faults) > len(syndromes) {
		return nil
	}
	return faults
}

// recurrence returns the characteristic polynomial, leading coefficient first,
// of the shortest linear recurrence that gives s (Berlekamp and Massey).
func (f field) recurrence(s []uint64) []uint64 {
	current := make([]uint64, len(s)+1)
	current[0] = 1
	previous, previousMiss := slices.Clone(current), uint64(1)
	degree, gap := 0, 1
	for n := range s {
		var miss uint64
		for i := 0; i <= degree; i++ {
			miss = f.plus(miss, f.Mul(current[i], s[n-i]))
		}
		if miss != 0 {
			before, scale := slices.Clone(current), f.Mul(miss, f.Inverse(previousMiss))
			for i := gap; i < len(current); i++ {
				current[i] = f.minus(current[i], f.Mul(scale, previous[i-gap]))
			}
			if 2*degree <= n {
				previous, previousMiss, degree, gap = before, miss, n+1-degree, 0
			}
		}
		gap++
	}
	return current[:degree+1]
}
