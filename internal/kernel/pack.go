package kernel

import "encoding/binary"

// MaxWidth is the widest field: at any bit offset it lies within eight bytes.
const MaxWidth = 56

// PackedSize returns the number of bytes that hold n fields of width bits.
func PackedSize(n, width int) int { return (n*width + 7) / 8 }

// Pack writes src, whose elements are below 2^width, as consecutive
// little-endian fields. It fills exactly PackedSize bytes, padding with zeros.
func Pack(dst []byte, src []uint64, width int) {
	dst = dst[:PackedSize(len(src), width)]
	r, n := vector(len(src))
	if n > 0 {
		pack, reach := r.pack, vectorBytes
		if width <= 8 {
			pack, reach = r.packNarrow, 8
		}
		if n = min(n, within(len(dst), width, reach)); n > 0 {
			pack(&dst[0], &src[0], n, r.shuffles[width].table())
		}
	}
	if r == nil {
		n = packGroups(dst, src, width)
	}
	at := n / group * width
	var pending uint64
	var bits uint
	for _, v := range src[n:] {
		pending |= v << (bits & 7)
		bits += uint(width)
		store(dst[at:], pending)
		at += int(bits / 8)
		pending >>= bits & 56
		bits &= 7
	}
}

// Unpack is the inverse of Pack. It reports whether every field is below bound
// and the padding is zero; if not, dst is meaningless.
func Unpack(dst []uint64, src []byte, width int, bound uint64) bool {
	return zeroPadded(src, len(dst), width) && scan(dst, src, width, 1<<width-1, bound) == len(dst)
}

// Valid reports whether Unpack would accept n fields of src.
func Valid(src []byte, n, width int, bound uint64) bool {
	mask := uint64(1)<<width - 1
	if bound > mask {
		return zeroPadded(src, n, width)
	}
	_ = src[:PackedSize(n, width):len(src)]
	var signs uint64
	r, done := vector(n)
	if done = min(done, within(len(src), width, vectorBytes)); done > 0 {
		signs = r.exceeds(&src[0], done, r.shuffles[width].table(), mask, bound)
	}
	if r == nil {
		done, signs = exceedsGroups(src, n, width, bound)
		signs >>= 63
	}
	for i := done; i < n; i++ {
		signs |= (bound - 1 - field(src, i*width)&mask) >> 63
	}
	return signs == 0 && zeroPadded(src, n, width)
}

func zeroPadded(src []byte, n, width int) bool {
	used := n * width % 8
	return used == 0 || src[n*width/8]>>used == 0
}

// WordSize returns the number of bytes that Sample reads for each candidate.
func (p Modulus) WordSize() int { return PackedSize(1, p.Width()) }

// Sample fills dst with the low Width bits of each little-endian word of src,
// up to the first that is not below p, and returns how many came before that
// one. The rest of dst is meaningless. src holds at least len(dst) words.
func (p Modulus) Sample(dst []uint64, src []byte) int {
	return scan(dst, src, 8*p.WordSize(), 1<<p.Width()-1, uint64(p))
}

// scan reads masked fields that start stride bits apart, while they are below bound.
func scan(dst []uint64, src []byte, stride int, mask, bound uint64) int {
	_ = src[:PackedSize(len(dst), stride):len(src)]
	r, n := vector(len(dst))
	if n = min(n, within(len(src), stride, vectorBytes)); n > 0 {
		// The routine stops at the group with the first bad field; the loop below finds it.
		n = r.scan(&dst[0], &src[0], n, r.shuffles[stride].table(), mask, bound)
	}
	if r == nil {
		n = scanGroups(dst, src, stride, mask, bound)
	}
	for i := n; i < len(dst); i++ {
		dst[i] = field(src, i*stride) & mask
		if dst[i] >= bound {
			return i
		}
	}
	return len(dst)
}

// within returns how many fields a vector routine may take if each of its steps
// touches reach bytes from the start of a group, and the buffer has size bytes.
func within(size, width, reach int) int {
	if size < reach || width == 0 {
		return 0
	}
	return ((size-reach)/width + 1) * group
}

// field returns at least MaxWidth bits of src, from this one on.
func field(src []byte, bit int) uint64 { return load(src[uint(bit)/8:]) >> (uint(bit) % 8) }

// load reads up to eight little-endian bytes.
func load(b []byte) uint64 {
	if len(b) >= 8 {
		return binary.LittleEndian.Uint64(b)
	}
	var v uint64
	for i, x := range b {
		v |= uint64(x) << (8 * i)
	}
	return v
}

// store writes up to eight little-endian bytes.
func store(b []byte, v uint64) {
	if len(b) >= 8 {
		binary.LittleEndian.PutUint64(b, v)
		return
	}
	for i := range b {
		b[i] = byte(v >> (8 * i))
	}
}
