package kernel

import "encoding/binary"

// A window is the bytes from the start of a group of packed fields. The portable loops take
// whole groups through it, which costs one bounds check for the eight fields.
type window [vectorBytes + 8]byte

// windows returns how many of n fields lie in groups whose windows fit size bytes.
func windows(n, size, width int) int { return min(n&^(group-1), within(size, width, len(window{}))) }

func windowAt(packed []byte, at int) *window { return (*window)(packed[at : at+len(window{})]) }

func (w *window) load(at int) uint64 { return binary.LittleEndian.Uint64(w[at&63:]) }

// field returns at least MaxWidth bits, from this one on.
func (w *window) field(bit int) uint64 { return w.load(bit>>3) >> (bit & 7) }

func (w *window) store(at int, v uint64) { binary.LittleEndian.PutUint64(w[at&63:], v) }

// packGroups packs as many groups of src as it can, and returns the number of their fields.
// Each store runs over into the next one's bytes.
func packGroups(dst []byte, src []uint64, width int) int {
	n := windows(len(src), len(dst), width)
	switch size := width / 8; {
	case width < 8:
		// Multiplying spares the shifts by a register, which are slow on amd64.
		one := uint64(1) << width
		two := one * one
		four := two * two
		for i, at := 0, 0; i < n; i, at = i+group, at+width {
			v := (*[group]uint64)(src[i : i+group])
			windowAt(dst, at).store(0, v[0]+v[1]*one+(v[2]+v[3]*one)*two+(v[4]+v[5]*one+(v[6]+v[7]*one)*two)*four)
		}
	case width%8 == 0:
		for i, at := 0, 0; i < n; i, at = i+group, at+width {
			v, w := (*[group]uint64)(src[i:i+group]), windowAt(dst, at)
			w.store(0, v[0])
			w.store(size, v[1])
			w.store(2*size, v[2])
			w.store(3*size, v[3])
			w.store(4*size, v[4])
			w.store(5*size, v[5])
			w.store(6*size, v[6])
			w.store(7*size, v[7])
		}
	default:
		for i, at := 0, 0; i < n; i, at = i+group, at+width {
			w, bit, pending := windowAt(dst, at), 0, uint64(0)
			for _, v := range (*[group]uint64)(src[i : i+group]) {
				pending |= v << (bit & 7)
				w.store(bit>>3, pending)
				pending >>= (bit&7 + width) & 56
				bit += width
			}
		}
	}
	return n
}

// scanGroups is scan for the sizes of word that rings' primes have. It stops at the
// group with the first bad word.
func scanGroups(dst []uint64, src []byte, stride int, mask, bound uint64) int {
	switch stride {
	case 24:
		return scanWords[[3]byte](dst, src, mask, bound)
	case 32:
		return scanWords[[4]byte](dst, src, mask, bound)
	case 40:
		return scanWords[[5]byte](dst, src, mask, bound)
	case 48:
		return scanWords[[6]byte](dst, src, mask, bound)
	case 56:
		return scanWords[[7]byte](dst, src, mask, bound)
	}
	return 0
}

// scanWords is compiled for each size, which makes every offset a constant.
func scanWords[Word [3]byte | [4]byte | [5]byte | [6]byte | [7]byte](dst []uint64, src []byte, mask, bound uint64) int {
	var word Word
	n := windows(len(dst), len(src), 8*len(word))
	for i := 0; i < n; i += group {
		v, w := (*[group]uint64)(dst[i:i+group]), windowAt(src, i*len(word))
		// take stores a word, and returns a negative number if it is below bound.
		take := func(k int) uint64 {
			v[k] = w.load(k*len(word)) & mask
			return v[k] - bound
		}
		if int64(take(0)&take(1)&take(2)&take(3)&take(4)&take(5)&take(6)&take(7)) >= 0 {
			return i
		}
	}
	return n
}

// exceedsGroups checks as many of n fields as it can. It returns how many, and a
// negative number if one of them is not below bound.
func exceedsGroups(src []byte, n, width int, bound uint64) (done int, signs uint64) {
	done = windows(n, len(src), width)
	mask, most := uint64(1)<<width-1, bound-1
	for i, at := 0, 0; i < done; i, at = i+group, at+width {
		w := windowAt(src, at)
		for bit := 0; bit < group*width; bit += 2 * width {
			signs |= (most - w.field(bit)&mask) | (most - w.field(bit+width)&mask)
		}
	}
	return done, signs
}

// addGroups adds as many groups of fields to sums as it can, and returns the number of their fields.
func addGroups[W uint32 | uint64](sums []W, src []byte, width int, m Modulus) int {
	n, mask := windows(len(sums), len(src), width), uint64(1)<<width-1
	for i, at := 0, 0; i < n; i, at = i+group, at+width {
		v, w := (*[group]W)(sums[i:i+group]), windowAt(src, at)
		for k, bit := 0, 0; k < group; k, bit = k+1, bit+width {
			v[k] = W(m.wrap(uint64(v[k]) + w.field(bit)&mask - uint64(m)))
		}
	}
	return n
}
